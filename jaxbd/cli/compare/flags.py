"""Every flag of `jaxbd compare`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from jaxbd.cli import tree_options
from jaxbd.cli.options import Number, Text, Texts, panel
from jaxbd.cli.resume import RESUME_HELP

OUTPUTS = (
    "comparison.csv",
    "estimates.csv",
    "model_rates.csv",
    "comparison.pdf",
    "comparison.html",
)

_output, _models, _clade, _covariate = map(panel, ("Output", "Models", "The clade", "A covariate"))


@dataclass(frozen=True)
class CompareFlags:
    tree: tree_options.TreePath
    out: Annotated[
        Path | None, _output("DIR", "Where to write. Default: TREE's name + _compare.")
    ] = None
    overwrite: Annotated[bool, _output("", "Replace a comparison in DIR.", "--overwrite")] = False
    resume: Annotated[bool, _output("", RESUME_HELP, "--resume")] = False
    time_unit: Annotated[Text, _output("UNIT", "For labels. Ma adds the geological periods.")] = (
        None
    )
    quiet: Annotated[bool, _output("", "Print only the findings.", "--quiet")] = False

    models: Annotated[
        Text,
        _models(
            "A,B,...",
            "Default: yule, constant, spvar, exvar, bothvar, speciation_decay, logistic; with a "
            "covariate also birth_linear, birth_exponential, death_linear, death_exponential. "
            "On request: diversity, skyline, skyline_linear, skyline_exponential.",
        ),
    ] = None
    prior: Annotated[
        Texts,
        _models(
            "[MODEL.]NAME=PRIOR",
            "A number, or such as uniform(1,25), lognormal(m,s), normal(m,s). Repeatable.",
        ),
    ] = None
    no_evidence: Annotated[bool, _models("", "Rank without the evidence.", "--no-evidence")] = False
    no_intervals: Annotated[bool, _models("", "Skip the profile intervals.", "--no-intervals")] = (
        False
    )
    seed: Annotated[int, _models("N", "The same seed gives the same numbers. Default: 0.")] = 0

    rho: Annotated[
        Text, _clade("X", "The share of living species in the tree, or their number. Default: 1.")
    ] = None
    start: Annotated[Text, _clade("crown|stem", "Default: crown. A stem needs a root edge.")] = None
    condition: Annotated[Text, _clade("NAME", "survival (default), tips or none.")] = None

    covariate: Annotated[
        Path | None, _covariate("TABLE", "Ages before the present, and a value at each.")
    ] = None
    covariate_column: Annotated[Text, _covariate("NAME", "The table's column of values.")] = None
    age_column: Annotated[Text, _covariate("NAME", "The table's column of ages.")] = None
    smooth: Annotated[
        Number,
        _covariate(
            "WIDTH",
            "Average it in windows of this length; 0 for none. Default: a 30th of the tree's age "
            "if it has over 60 ages in that time.",
        ),
    ] = None

    index: tree_options.Index = None
    tolerance: tree_options.Tolerance = None
    root_edge: tree_options.RootEdge = None
    allow: tree_options.Allow = None
