"""Read, fit every model, write and tell."""

from __future__ import annotations

import json
import math
import re
import shlex
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist

from jaxbd.cli.cache import keep_compiled_code
from jaxbd.cli.compare.flags import OUTPUTS, CompareFlags
from jaxbd.cli.fit.choices import taxon_sampling
from jaxbd.cli.fit.data import Data
from jaxbd.cli.fit.flags import Flags, flag
from jaxbd.cli.fit.record import input_digests, provenance
from jaxbd.cli.fit.telling import tell
from jaxbd.diagnostics.compare import compare
from jaxbd.errors import ConvergenceWarning, InputError
from jaxbd.formats.atomic import write_atomically
from jaxbd.formats.read import read_tree
from jaxbd.models.candidates import CANDIDATES
from jaxbd.models.priors import Prior
from jaxbd.processes.smooth.covariate import Covariate, read_covariate
from jaxbd.report.comparison import build_comparison_report
from jaxbd.trees.tree import Tree

_WINDOWS = 30


def run(flags: CompareFlags, folder: Path) -> None:
    keep_compiled_code()
    # These mean what they mean to `jaxbd fit`, whose code reads them.
    shared = Flags(
        **{name: getattr(flags, name) for name in ("tree", "rho", "start", "condition", "quiet")}
    )
    start = shared.choice("start", "crown", "stem") or "crown"
    condition = shared.choice("condition", "survival", "sampled", "tips", "none") or "survival"
    names, tree = _chosen(flags), _read(flags, start)
    notes = [f"Read {tree.num_extant:,} extant tips; root age {tree.root_age:.6g}.", *tree.notes]
    rho, _ = taxon_sampling(shared, Data([tree]), notes)
    covariate = _covariate(flags, float(tree.root_age if start == "crown" else tree.origin))
    notes += covariate.notes if covariate else ()
    models = {
        name: CANDIDATES[name].build(
            priors=priors,
            rho=rho,
            start=start,
            condition=condition,
            **({"covariate": covariate} if CANDIDATES[name].uses_covariate else {}),
        )
        for name, priors in _priors(flags, names).items()
    }
    tell(shared, notes)
    with warnings.catch_warnings():
        # The findings say so, in full.
        warnings.simplefilter("ignore", ConvergenceWarning)
        comparison = compare(
            models,
            tree,
            seed=flags.seed,
            evidence=not flags.no_evidence,
            level=None if flags.no_intervals else 0.95,
            progress=not flags.quiet,
        )
    facts = provenance(
        shared, input_digests(shared), [*notes, _command_line(flags), flags.tree.name]
    )
    *notes, command, title = json.loads(facts["notes"])
    versions = ", ".join(" ".join(each) for each in json.loads(facts["versions"]).items())
    report = build_comparison_report(
        comparison,
        title=f"Models compared: {title}",
        descriptions={name: CANDIDATES[name].description for name in names},
        caution=CANDIDATES[next(iter(comparison.fits))].caution,
        methods=[
            f"Every model has a {start} start, the condition '{condition}' and rho = {rho:.4g}.",
            *notes,
            f"Command: {command}",
            f"SHA-256 of the tree's file: {facts['input_sha256']}. Versions: {versions}.",
        ],
        time_unit=flags.time_unit or "",
    )
    for name in OUTPUTS:
        (folder / name).unlink(missing_ok=True)
    for name, content in report.files.items():
        write_atomically(folder / name, content)
    print(comparison, "", *report.verdict, sep="\n", flush=True)
    tell(shared, [f"Wrote {', '.join(report.files)} to {folder}"])


def _chosen(flags: CompareFlags) -> list[str]:
    has_covariate = flags.covariate is not None
    if flags.models is None:
        return [
            name
            for name, each in CANDIDATES.items()
            if each.by_default and each.uses_covariate <= has_covariate
        ]
    names = list(dict.fromkeys(name.strip().replace("-", "_") for name in flags.models.split(",")))
    for name in names:
        if name not in CANDIDATES:
            raise InputError(f"--models takes {', '.join(CANDIDATES)}; not {name!r}.")
        if CANDIDATES[name].uses_covariate and not has_covariate:
            raise InputError(f"The model {name} needs --covariate.")
    if len(names) < 2:
        raise InputError("--models takes two or more, with commas between them.")
    if has_covariate and not any(CANDIDATES[name].uses_covariate for name in names):
        raise InputError("--covariate would be ignored: none of these --models depends on it.")
    return names


def _read(flags: CompareFlags, start: str) -> Tree:
    if flags.root_edge and start == "crown":
        raise InputError("--root-edge needs --start stem.")
    options = {name: getattr(flags, name) for name in ("index", "tolerance", "root_edge")}
    tree = read_tree(flags.tree, allow=flags.allow or (), **options)
    if past := int(tree.num_serial + tree.num_ancestors):
        raise InputError(
            f"jaxbd compare is for trees of living species, and {past} samples of this one are "
            "before the present. If that is rounding, raise --tolerance; else use jaxbd fit."
        )
    if tree.num_extant < 3:
        raise InputError("A tree of fewer than 3 tips has no branching times to tell models apart.")
    if start == "stem" and not tree.origin > tree.root_age:
        raise InputError(
            "--start stem needs a tree with a root edge. Add one, or start at the crown."
        )
    return tree


def _covariate(flags: CompareFlags, age: float) -> Covariate | None:
    if flags.covariate is None:
        for name in ("covariate_column", "age_column", "smooth"):
            if getattr(flags, name) is not None:
                raise InputError(f"{flag(name)} needs --covariate.")
        return None
    covariate = read_covariate(
        flags.covariate, column=flags.covariate_column, age_column=flags.age_column
    )
    covariate.require(0, age)
    width = flags.smooth
    if width is None and np.sum((covariate.ages >= 0) & (covariate.ages <= age)) > 2 * _WINDOWS:
        width = age / _WINDOWS
    return covariate.smoothed(width) if width else covariate


def _priors(flags: CompareFlags, names: list[str]) -> dict[str, dict[str, Any]]:
    """For each model, the priors that the flags give. One that names a model wins."""
    priors: dict[str, dict[str, Any]] = {name: {} for name in names}
    for text in sorted(flags.prior or (), key=lambda text: "." in text.partition("=")[0]):
        target, equals, value = text.partition("=")
        model, _, parameter = target.strip().replace("-", "_").rpartition(".")
        having = [n for n in names if model in ("", n) and parameter in CANDIDATES[n].parameters]
        if not (equals and having):
            known = "; ".join(f"{n}: {', '.join(CANDIDATES[n].parameters)}" for n in names)
            raise InputError(f"--prior {text} is not [MODEL.]NAME=PRIOR for any of these. {known}.")
        prior = _parse(value)
        if flags.no_evidence and isinstance(prior, dist.Distribution) and "uniform" not in value:
            raise InputError(
                f"--prior {text} would be ignored: under --no-evidence only fixed values and the "
                "bounds of a uniform prior count."
            )
        for name in having:
            priors[name][parameter] = prior
    return priors


def _parse(text: str) -> dist.Distribution | float:
    """A prior of `jaxbd fit`, or one for a parameter that may be negative."""
    number = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
    if re.fullmatch(number, text):
        return float(text)
    if found := re.fullmatch(rf"\s*(normal|uniform)\({number},{number}\)\s*", text):
        first, second = float(found[2]), float(found[3])
        if found[1] == "normal" and 0 < second < math.inf:
            return dist.Normal(first, second)
        if found[1] == "uniform" and first < second < math.inf:
            return dist.Uniform(first, second)
    return Prior.parse(text).distribution()


def _command_line(flags: CompareFlags) -> str:
    words = ["jaxbd", "compare", str(flags.tree)]
    for field in fields(flags):
        value = getattr(flags, field.name)
        if field.name in ("tree", "out", "overwrite", "quiet") or value is field.default:
            continue
        if isinstance(value, bool):
            words.append(flag(field.name if value else f"no_{field.name}"))
        else:
            for each in value if isinstance(value, list) else [value]:
                words += [flag(field.name), str(each)]
    return shlex.join(words)
