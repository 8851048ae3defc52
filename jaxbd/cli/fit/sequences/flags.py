"""The flags and files of `jaxbd fit --alignment`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from jaxbd.cli.options import Text, panel

_sequences = panel("Sequences: infer the tree too")
OUTPUTS = ("posterior.trees", "summary.tre", "trace.log", "tree.pdf")


@dataclass(frozen=True, kw_only=True)
class SequenceFlags:
    """These join the flags that every analysis has."""

    alignment: Annotated[
        list[Path] | None, _sequences("FILE...", "In place of TREE. Each file is a partition.")
    ] = None
    root_age: Annotated[Text, _sequences("PRIOR", "Such as uniform(19,29) or normal(29,5).")] = None
    origin: Annotated[Text, _sequences("PRIOR", "Or this, for the age of a stem start.")] = None
    calibrations: Annotated[Path | None, _sequences("TABLE", "Clades, and their ages.")] = None
    ages: Annotated[Path | None, _sequences("TABLE", "Of the samples, or their ranges.")] = None
    topology: Annotated[Path | None, _sequences("TREE", "Hold its topology fixed.")] = None
    partitions: Annotated[Text, _sequences("charsets|codons", "Split each file further.")] = None
    substitution: Annotated[
        Text, _sequences("MODEL", "jc, hky or gtr, with +g and +i. Default: gtr+g.")
    ] = None
    clock: Annotated[Text, _sequences("strict|lognormal", "Default: strict.")] = None
    clock_rate: Annotated[
        Text, _sequences("PRIOR", "Substitutions per site and unit of time. Default: vague.")
    ] = None
    clock_spread: Annotated[
        Text, _sequences("PRIOR", "Of the log rates of branches. Default: exponential(3).")
    ] = None
