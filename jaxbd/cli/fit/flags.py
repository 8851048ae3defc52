"""Every flag of `jaxbd fit`. None stands for "not given", so that an idle flag can be refused."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from jaxbd.cli import tree_options
from jaxbd.cli.cluster import DEVICES_HELP, DEVICES_METAVAR, PRECISION_HELP
from jaxbd.cli.fit.diversity.flags import DiversityFlags
from jaxbd.cli.fit.sequences.flags import SequenceFlags
from jaxbd.cli.fit.traits.flags import TraitFlags
from jaxbd.cli.options import Count, Number, Text, Texts, panel
from jaxbd.cli.resume import RESUME_HELP
from jaxbd.errors import InputError

_output = panel("Output")
_analysis = panel("The analysis")
_clade = panel("The clade")
_rates = panel("Rates through time: VALUE sets all that vary, RATE=VALUE one")
_priors = panel("Priors: NUMBER, lognormal(m,s), gamma(shape,rate), exponential(rate)")
_fossils = panel("Fossils and mass extinctions")
_epidemics = panel("Epidemics")
_trees = panel("Many trees")
_sampler = panel("The sampler")
SAMPLER = ("chains", "kernel", "draws", "warmup", "min_ess", "max_draws", "devices", "precision")
"""The flags that pass to `jaxbd.sample`."""
_ALWAYS = ("tree", "out", "overwrite", "resume", "quiet", "seed", "model", "method")


@dataclass(frozen=True)
class Flags(SequenceFlags, DiversityFlags, TraitFlags):
    tree: tree_options.TreePath
    out: Annotated[Path | None, _output("DIR", "Where to write. Default: TREE's name + _fit.")] = (
        None
    )
    overwrite: Annotated[bool, _output("", "Replace a result in DIR.", "--overwrite")] = False
    resume: Annotated[bool, _output("", RESUME_HELP, "--resume")] = False
    window: Annotated[
        Texts,
        _output("A,B", "Also test between these ages or dates, fixed beforehand. Repeatable."),
    ] = None
    time_unit: Annotated[Text, _output("UNIT", "For labels. Ma adds the geological periods.")] = (
        None
    )
    quiet: Annotated[bool, _output("", "Print only the findings.", "--quiet")] = False

    model: Annotated[
        Text, _analysis("NAME", "episodic (default): rates by age. diversity: by species count.")
    ] = None
    method: Annotated[
        Text, _analysis("NAME", "mcmc (default); ml or mcem for diversity; ml or abc for traits.")
    ] = None

    rho: Annotated[
        Text, _clade("X", "The share of living species in the tree, or their number. Default: 1.")
    ] = None
    diversified: Annotated[
        bool, _clade("", "Tips were chosen to span the clade. Needs --rho COUNT.", "--diversified")
    ] = False
    start: Annotated[Text, _clade("crown|stem", "Default: crown; stem for an epidemic.")] = None
    stem_length: Annotated[
        Text, _clade("PRIOR", "From origin to root. Default: the root edge, or else estimated.")
    ] = None
    condition: Annotated[
        Text, _clade("NAME", "sampled (default), none, survival, sampled_and_extant or tips.")
    ] = None
    removal: Annotated[
        Number, _clade("P", "Chance that sampling ends a lineage. Default: 0; 1 for an epidemic.")
    ] = None

    prior: Annotated[
        Texts,
        _rates(
            "KIND",
            "hsmrf (default), gmrf or constant. Without fossils only birth (or Re) varies unless "
            "you say, for example, --prior death=hsmrf.",
        ),
    ] = None
    epochs: Annotated[Texts, _rates("N", "The number of equal epochs. Default: 100.")] = None
    breaks: Annotated[Texts, _rates("A,B,...", "Ages or dates between epochs.")] = None
    expected_shifts: Annotated[
        Texts, _rates("X", "Twofold shifts expected beforehand. Default: ln 2.")
    ] = None
    order: Annotated[Texts, _rates("1|2", "2 favours steady trends over level stretches.")] = None
    reversion: Annotated[
        Texts, _rates("X", "Pull towards a long-run mean, per unit of time (Ornstein-Uhlenbeck).")
    ] = None

    birth: Annotated[Text, _priors("PRIOR", "On the youngest epoch. Default: from the tree.")] = (
        None
    )
    death: Annotated[Text, _priors("PRIOR", "Likewise; 0 for pure birth.")] = None
    sampling: Annotated[Text, _priors("PRIOR", "Likewise, for the rate of fossils.")] = None

    mass_extinctions: Annotated[
        Number, _fossils("EXPECTED", "Allow them, with this number expected, such as 0.5.")
    ] = None
    mass_extinction_size: Annotated[
        Text, _fossils("PRIOR", "The share that dies. Default: beta(18,2).")
    ] = None
    bursts: Annotated[Number, _fossils("EXPECTED", "Allow bursts of speciation, likewise.")] = None
    burst_size: Annotated[
        Text, _fossils("PRIOR", "The share that splits. Default: beta(18,2).")
    ] = None
    fossil_ranges: Annotated[
        Path | None, _fossils("TABLE", "Draw fossil ages from ranges, --trees times. Default: 10.")
    ] = None
    keep: Annotated[Text, _fossils("extant|fossils", "Prune all other samples.")] = None

    epidemic: Annotated[
        bool, _epidemics("", "Estimate Re. Needs a firm prior on one of the next 3.", "--epidemic")
    ] = False
    uninfectious_rate: Annotated[Text, _epidemics("PRIOR", "1 / the infectious period.")] = None
    sampling_proportion: Annotated[Text, _epidemics("PRIOR", "The share of cases sampled.")] = None
    reproduction_number: Annotated[Text, _epidemics("PRIOR", "Re in the latest epoch.")] = None
    sampling_since: Annotated[
        Text, _epidemics("DATE|origin", "When sampling began. Default: at the first sample.")
    ] = None
    forest: Annotated[
        bool, _epidemics("", "The file's trees are introductions that share rates.", "--forest")
    ] = False
    dates: tree_options.DateTable = None
    date_column: tree_options.DateColumn = None
    date_format: tree_options.DateFormat = None
    date_tolerance: tree_options.DateTolerance = None
    last_date: tree_options.LastDate = None

    trees: Annotated[
        Count, _trees("N", "Fit N evenly spaced trees of the file, and pool them.")
    ] = None
    burnin: Annotated[Number, _trees("SHARE", "Of the file's trees, to skip. Default: 0.1.")] = None
    youngest_ages: Annotated[
        Path | None, _trees("LOG", "Each tree's youngest age, in a column named offset.")
    ] = None

    seed: Annotated[int, _sampler("N", "The same seed gives the same draws. Default: 0.")] = 0
    chains: Annotated[Count, _sampler("N", "Default: 4.")] = None
    min_ess: Annotated[Count, _sampler("N", "Run to this effective size. Default: 400.")] = None
    max_draws: Annotated[Count, _sampler("N", "Give up at this many draws a chain.")] = None
    draws: Annotated[Count, _sampler("N", "Take exactly this many draws a chain.")] = None
    warmup: Annotated[Count, _sampler("N", "Iterations before the first draw.")] = None
    kernel: Annotated[Text, _sampler("NAME", "collapsed (default); nuts or slice to check it.")] = (
        None
    )
    devices: Annotated[Text, _sampler(DEVICES_METAVAR, DEVICES_HELP)] = None
    precision: Annotated[Text, _sampler("TYPE", PRECISION_HELP)] = None

    index: tree_options.Index = None
    youngest_age: tree_options.YoungestAge = 0.0
    tolerance: tree_options.Tolerance = None
    extant: tree_options.Extant = None
    ancestors: tree_options.Ancestors = None
    root_edge: tree_options.RootEdge = None
    allow: tree_options.Allow = None

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these flags that differ from their defaults."""
        values = {name: getattr(self, name) for name in names}
        # By identity, since 0 == False.
        return {
            name: value
            for name, value in values.items()
            if value is not _DEFAULTS[name] and (name, value) != ("youngest_age", 0)
        }

    def refuse(self, reason: str, *names: str) -> None:
        """Raise if any of these flags was given; `reason` follows the flag's name."""
        for name, value in self.given(*names).items():
            raise InputError(f"{flag(f'no_{name}' if value is False else name)} {reason}")

    def refuse_all_but(self, reason: str, *names: str) -> None:
        """Raise if a flag was given that is neither named nor part of every analysis."""
        self.refuse(reason, *(name for name in _DEFAULTS if name not in (*names, *_ALWAYS)))

    def choice(self, name: str, *choices: str) -> str | None:
        value = getattr(self, name)
        if value not in (None, *choices):
            raise InputError(f"{flag(name)} takes {', '.join(choices)}; not {value!r}.")
        return value


_DEFAULTS = {field.name: field.default for field in fields(Flags)}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
