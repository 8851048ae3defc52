"""`jaxbd fit`: a dated tree in, rates through time out."""

import inspect
from pathlib import Path
from typing import Any

from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.outputs import DERIVED, RESULT
from jaxbd.cli.folder import claim_folder


def command(**given: Any) -> None:
    """Estimate rates through time from a dated tree, and say whether they changed.

    Writes result.nc, rates.csv, rates.pdf and report.html.

    \b
    Species:    jaxbd fit geckos.tre --rho 0.89 --out geckos
    Fossils:    jaxbd fit crocs.tre --rho 25 --mass-extinctions 0.5 --out crocs
    Epidemics:  jaxbd fit ebola.nex --epidemic --uninfectious-rate 36.5 --out ebola
    """
    flags = Flags(**given)
    folder = flags.out or Path(f"{flags.tree.stem}_fit")
    with claim_folder(folder, (RESULT, *DERIVED), overwrite=flags.overwrite):
        from jaxbd.cli.fit.run import run

        run(flags, folder)


# Typer reads a command's flags from its signature.
command.__signature__ = inspect.signature(Flags)  # type: ignore[attr-defined]
command.__annotations__ = Flags.__annotations__
