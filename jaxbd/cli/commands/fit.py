"""`jaxbd fit`: a dated tree in, rates through time out."""

import inspect
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxbd.cli.cache import keep_compiled_code
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.outputs import DERIVED, RESULT
from jaxbd.cli.folder import claim_folder
from jaxbd.errors import InputError


def command(**given: Any) -> None:
    """Estimate rates through time from a dated tree, and say whether they changed.

    Writes result.nc and report.html, with tables and plots beside them.

    \b
    Species:    jaxbd fit geckos.tre --rho 0.89 --out geckos
    Fossils:    jaxbd fit crocs.tre --rho 25 --mass-extinctions 0.5 --out crocs
    Epidemics:  jaxbd fit ebola.nex --epidemic --uninfectious-rate 36.5 --out ebola
    Diversity:  jaxbd fit warblers.tre --model diversity --out warblers
    Traits:     jaxbd fit lizards.tre --traits parity.csv --out lizards
    """
    flags = Flags(**given)
    if not 0 <= flags.seed < 2**31:
        raise InputError(f"--seed takes a whole number from 0 to {2**31 - 1}.")
    folder = flags.out or Path(f"{flags.tree.stem}_fit")
    with claim_folder(folder, (RESULT, *DERIVED), overwrite=flags.overwrite):
        keep_compiled_code()
        import_module(f"jaxbd.cli.fit.{_analysis(flags)}").run(flags, folder)


def _analysis(flags: Flags) -> str:
    if flags.traits:
        flags.refuse("and --traits are different analyses. Give one.", "model")
        return "traits.run"
    model = flags.choice("model", "episodic", "diversity")
    return "diversity.run" if model == "diversity" else "run"


# Typer reads a command's flags from its signature.
command.__signature__ = inspect.signature(Flags)  # type: ignore[attr-defined]
command.__annotations__ = {each.name: each.type for each in fields(Flags)}
