"""The flags and files of `jaxbd fit --traits`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from jaxbd.cli.fit.options import panel

_traits = panel("Traits")
OUTPUTS: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class TraitFlags:
    """These join the flags that every analysis has."""

    traits: Annotated[Path | None, _traits("TABLE", "Each taxon's state. Rates depend on it.")] = (
        None
    )
