"""The flags and files of `jaxbd fit --model diversity`."""

from dataclasses import dataclass
from typing import Annotated

from jaxbd.cli.options import Count, Text, panel

OUTPUTS: tuple[str, ...] = ("estimates.csv", "bootstrap.csv")

_diversity = panel("Diversity dependence: --model diversity")


@dataclass(frozen=True, kw_only=True)
class DiversityFlags:
    """These join the flags that every analysis has."""

    dependence: Annotated[
        Text, _diversity("FORM", "linear (default), power, or with --method mcem phylodiversity.")
    ] = None
    acts_on: Annotated[
        Text, _diversity("birth|death", "Birth falls (default), or death rises.")
    ] = None
    capacity: Annotated[
        Text, _diversity("PRIOR", "The carrying capacity. Default: from the number of species.")
    ] = None
    missing: Annotated[
        Count, _diversity("N", "Exactly N living species are not in the tree. In place of --rho.")
    ] = None
    bootstrap: Annotated[
        Count, _diversity("N", "Test against constant rates on N simulated trees, such as 199.")
    ] = None
    truncation: Annotated[
        Count, _diversity("N", "The most hidden species. Raise it if a fit says so.")
    ] = None
