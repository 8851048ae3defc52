"""`jaxbd compare`: which hypothesis about its rates a tree prefers."""

import inspect
from pathlib import Path
from typing import Any

from jaxbd.cli.compare.flags import OUTPUTS, CompareFlags
from jaxbd.cli.resume import long_run


def command(**given: Any) -> None:
    """Rank models of how rates changed, by AIC, evidence and fit, for a tree of living species.

    Writes comparison.csv, estimates.csv, model_rates.csv, comparison.pdf and comparison.html.

    \b
    All ready models:  jaxbd compare agamids.tre --rho 0.93
    Some of them:      jaxbd compare agamids.tre --models constant,spvar --prior death=0
    With a covariate:  jaxbd compare whales.tre --covariate temperature.csv
    """
    flags = CompareFlags(**given)
    folder = flags.out or Path(f"{flags.tree.stem}_compare")
    with long_run(folder, OUTPUTS, vars(flags)):
        from jaxbd.cli.compare.run import run

        run(flags, folder)


# Typer reads a command's flags from its signature.
command.__signature__ = inspect.signature(CompareFlags)  # type: ignore[attr-defined]
command.__annotations__ = CompareFlags.__annotations__
