"""The flags and files of `jaxbd fit --traits`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from jaxbd.cli.options import Count, Text, Texts, panel

_traits = panel("Traits: --rho also takes STATE=X,STATE=X")
OUTPUTS = ("ancestral_states.csv", "ancestral_states.pdf", "models.csv", "unmatched.csv")


@dataclass(frozen=True, kw_only=True)
class TraitFlags:
    """These join the flags that every analysis has."""

    traits: Annotated[Path | None, _traits("TABLE", "Each taxon's state. Rates depend on it.")] = (
        None
    )
    trait_column: Annotated[Text, _traits("NAME", "The column of states, if there are many.")] = (
        None
    )
    hidden: Annotated[Count, _traits("K", "Let rates also differ among K hidden classes.")] = None
    root: Annotated[
        Text, _traits("STATE", "The first state; or equal (default), fitzjohn or STATE=WEIGHT,...")
    ] = None
    transition: Annotated[Text, _traits("PRIOR", "On each rate of change between states.")] = None
    forbid: Annotated[Texts, _traits("FROM,TO", "A change that never happens. Repeatable.")] = None
    no_comparison: Annotated[
        bool, _traits("", "Skip the trait-independent models.", "--no-comparison")
    ] = False
    particles: Annotated[Count, _traits("N", "For --method abc. Default: 200.")] = None
    generations: Annotated[Count, _traits("N", "For --method abc. Default: 30.")] = None
