"""What a stored result says about itself: its epochs, its settings and where it came from."""

from __future__ import annotations

import json
import platform
import shlex
from collections.abc import Iterable
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxbd import __version__
from jaxbd.cli.fit.choices import Plan
from jaxbd.cli.fit.data import Data
from jaxbd.cli.fit.flags import Flags, flag
from jaxbd.cli.resume import digest
from jaxbd.inference.result import from_groups, groups
from jaxbd.models.settings import Settings

_LIBRARIES = ("jax", "jaxlib", "numpyro", "blackjax", "arviz", "numpy")
_IN_A_CLADE = {
    "birth": "speciation rate",
    "death": "extinction rate",
    "sampling": "fossil sampling rate",
}


def with_epochs(result: Any, settings: Settings, present: float | None) -> Any:
    """Give each rate its own ages: the sampler sees only the union of all their breaks."""
    parts = groups(result)
    posterior = parts["posterior"]
    timed = {name: rate.edges for name, rate in settings.rates.items() if rate.prior != "constant"}
    if "sampling_odds" in posterior:
        timed["sampling_odds"] = timed["sampling_proportion"]
    timed |= {name: event.breaks for name, event in settings.events.items()}
    bare = {name: posterior[name].variable for name in timed}
    posterior = posterior.drop_dims({each.dims[-1] for each in bare.values()})

    dimensions: dict[tuple[float, ...], str] = {}
    for name, times in timed.items():
        usual = "break_age" if name in settings.events else "age"
        dim = dimensions.setdefault(times, f"{name}_age" if usual in posterior.dims else usual)
        ages = np.array(times)
        coords = {dim: ages if name in settings.events else (ages[:-1] + ages[1:]) / 2}
        if name not in settings.events:
            coords |= {f"{dim}_young": ages[:-1], f"{dim}_old": ages[1:]}
        if present is not None:
            coords[dim.removesuffix("age") + "year"] = present - coords[dim]
        posterior = posterior.assign_coords({key: (dim, each) for key, each in coords.items()})
        posterior[name] = xr.Variable(("chain", "draw", dim), bare[name].data, bare[name].attrs)

    for name, rate in settings.rates.items():
        if rate.prior == "constant" and name in posterior:
            posterior[name].attrs["age_old"] = rate.edges[-1]
        if rate.reversion:
            starts = rate.start.quantiles((np.arange(200) + 0.5) / 200)
            if name == "sampling_proportion":
                name, starts = "sampling_odds", starts / (1 - starts)
            posterior[name].attrs["start_log_quantiles"] = np.log(starts)
    return from_groups(parts | {"posterior": posterior})


def provenance(flags: Flags, digests: dict[Path, str], notes: Iterable[str]) -> dict[str, str]:
    """The attributes that say how a result of any analysis was made."""
    versions = {"jaxbd": __version__, "python": platform.python_version()}
    tables = {_printable(path): digest for path, digest in digests.items() if path != flags.tree}
    return {
        "command": _printable(command_line(flags)),
        "input_file": _printable(flags.tree),
        "input_sha256": digests[flags.tree],
        "table_sha256": json.dumps(tables),
        "versions": json.dumps(versions | {name: version(name) for name in _LIBRARIES}),
        "notes": json.dumps([_printable(note) for note in notes]),
    }


def with_record(result: Any, flags: Flags, data: Data, plan: Plan, digests: dict[Path, str]) -> Any:
    parts = groups(result)
    posterior = parts["posterior"]
    posterior.attrs.update(
        provenance(flags, digests, (*data.notes, *plan.notes)), settings=plan.settings.to_json()
    )
    if plan.time_unit:
        posterior.attrs["time_unit"] = plan.time_unit
    if plan.windows:
        posterior.attrs["windows"] = np.ravel(plan.windows)
    if data.present is not None:
        posterior.attrs["present"] = data.present
    if plan.settings.rho or flags.keep:
        for name in _IN_A_CLADE.keys() & posterior.data_vars.keys():
            posterior[name].attrs["long_name"] = _IN_A_CLADE[name]
    return from_groups(parts)


def input_digests(flags: Flags) -> dict[Path, str]:
    given = (getattr(flags, each.name) for each in fields(flags) if each.name != "out")
    paths = [*(value for value in given if isinstance(value, Path)), *(flags.alignment or ())]
    return {path: digest(path) for path in paths}


def command_line(flags: Flags) -> str:
    """A command that repeats the fit."""
    unrelated = ("tree", "out", "overwrite", "resume", "quiet")
    words = ["jaxbd", "fit", *([] if flags.alignment else [str(flags.tree)])]
    for name, value in flags.given(
        *(f.name for f in fields(flags) if f.name not in unrelated)
    ).items():
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        else:
            for each in value if isinstance(value, list) else [value]:
                words += [flag(name), str(each)]
    return shlex.join(words)


def _printable(text: object) -> str:
    # A file's name may hold bytes that are not UTF-8.
    return str(text).encode(errors="replace").decode()
