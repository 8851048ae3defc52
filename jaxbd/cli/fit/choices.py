"""From the flags and the trees to a model's settings. A flag that would be idle is refused."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from jaxbd.cli.fit.data import Data
from jaxbd.cli.fit.flags import Flags, flag
from jaxbd.cli.fit.grids import RateFlags
from jaxbd.errors import InputError
from jaxbd.formats.text import blaming
from jaxbd.models import defaults
from jaxbd.models.priors import Prior
from jaxbd.models.settings import Event, Settings
from jaxbd.processes.episodic.conditions import CONDITIONS
from jaxbd.processes.episodic.tally import age_tolerance
from jaxbd.trees.tree import Kind

_SPECIES = ("birth", "death", "sampling")
_EPIDEMIC = ("reproduction_number", "uninfectious_rate", "sampling_proportion")
_EVENT_FLAGS = ("mass_extinctions", "mass_extinction_size", "bursts", "burst_size")
_OLDEST_LIFE = 4567


@dataclass(frozen=True)
class Plan:
    """The model, and how its result is to be told.

    Attributes:
        empirical: Rates whose priors are still to be taken from a constant-rate fit.
        windows: Pairs of ages to test, the younger first.
    """

    settings: Settings
    time_unit: str
    windows: list[tuple[float, float]]
    empirical: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def make_plan(flags: Flags, data: Data) -> Plan:
    notes: list[str] = []
    settings = (_epidemic if flags.epidemic else _diversification)(flags, data, notes)
    rates = settings.rates
    estimates_stem = settings.stem_length is not None and not settings.stem_length.is_fixed
    if all(rate.start.is_fixed for rate in rates.values()):
        raise InputError(
            f"Every rate is fixed{' besides the origin' * estimates_stem}, so there is none to "
            "estimate. Give a prior for one."
        )
    if settings.removal == 1 and data.ages(Kind.ANCESTOR).size:
        raise InputError(
            "The tree has sampled ancestors, which cannot occur if sampling always ends a lineage. "
            "Give --removal below 1, or --no-ancestors to read them as tips."
        )
    varying = [name for name in rates if rates[name].prior != "constant"]
    empirical = [name for name in varying if "sampling" in rates and not flags.given(name)]
    unit = _time_unit(flags, data, settings, notes)
    return Plan(settings, unit, _windows(flags, data, settings), tuple(empirical), notes)


def _diversification(flags: Flags, data: Data, notes: list[str]) -> Settings:
    flags.refuse("needs --epidemic.", *_EPIDEMIC, "sampling_since")
    start, stem_length, oldest = _start(flags, data, "crown")
    rho, species = taxon_sampling(flags, data, notes)
    if data.has_past_samples:
        priors = defaults.fossil_priors(data.trees)
    else:
        flags.refuse("is for trees with fossils, and this one has none.", "sampling", "removal")
        priors = defaults.extant_priors(species, np.mean([tree.root_age for tree in data.trees]))
    events = [name for name in ("mass_extinction", "burst") if flags.given(f"{name}s")]
    for name in {"mass_extinction", "burst"} - set(events):
        flags.refuse(f"needs {flag(name)}s.", f"{name}_size")
    chosen = RateFlags(flags, data, [*priors, *events])
    rates = {
        name: chosen.rate(
            name,
            parse_prior(flags, name, may_be_zero=name == "death") or priors[name],
            oldest,
            varies=data.has_past_samples or name == "birth",
        )
        for name in priors
    }
    settings = Settings(
        "diversification",
        rates,
        {name: _event(flags, name, chosen.grid(name, oldest).edges[1:-1]) for name in events},
        rho=1.0 if flags.diversified else rho,
        removal=_removal(flags, 0.0),
        start=start,
        condition=flags.choice("condition", *CONDITIONS) or "sampled",
        diversified_from=round(species) if flags.diversified else None,
        stem_length=stem_length,
    )
    chosen.refuse_unread()
    return settings


def _epidemic(flags: Flags, data: Data, notes: list[str]) -> Settings:
    reason = f"does not apply to --epidemic, whose priors are {', '.join(map(flag, _EPIDEMIC))}."
    flags.refuse(reason, *_SPECIES)
    flags.refuse("is for species, not for --epidemic.", "rho", "diversified", *_EVENT_FLAGS)
    given = {name: prior for name in _EPIDEMIC if (prior := parse_prior(flags, name))}
    if not any(_is_firm(name, prior) for name, prior in given.items()):
        raise InputError(
            "A tree cannot tell Re, the rate of becoming uninfectious and the sampling proportion "
            "apart unless a prior pins one of them"
            + (", and those given are too wide" if given else "")
            + ". Give, for example, --uninfectious-rate 'lognormal(3.6,0.2)' (about 10 days, with "
            "time in years) or --sampling-proportion 'beta(2,98)'."
        )
    priors = defaults.epidemic_priors(data.trees) | given
    if priors["sampling_proportion"].upper_bound > 1:
        raise InputError("--sampling-proportion cannot exceed 1. Give a share, or a beta(a,b).")
    start, stem_length, oldest = _start(flags, data, "stem")
    since = _sampling_since(flags, data, notes)
    chosen = RateFlags(flags, data, _EPIDEMIC)
    ends = dict.fromkeys(_EPIDEMIC, oldest) | {"sampling_proportion": min(since or oldest, oldest)}
    settings = Settings(
        "epidemic",
        {
            name: chosen.rate(name, priors[name], ends[name], varies=name == "reproduction_number")
            for name in _EPIDEMIC
        },
        rho=0.0,
        removal=_removal(flags, 1.0),
        start=start,
        condition=flags.choice("condition", "sampled", "none") or "sampled",
        stem_length=stem_length,
        sampling_since=since,
    )
    chosen.refuse_unread()
    return settings


def parse_prior(flags: Flags, name: str, *, may_be_zero: bool = False) -> Prior | None:
    if (text := getattr(flags, name)) is None:
        return None
    with blaming(flag(name)):
        prior = Prior.parse(text)
    if prior.upper_bound == 0 and not may_be_zero:
        raise InputError(f"{flag(name)} 0 makes this tree impossible. Give a value above 0.")
    return prior


def _is_firm(name: str, prior: Prior) -> bool:
    """Whether 90% of a prior lies within a factor of ten or, for a share, within one half."""
    low, high = prior.quantiles(np.array([0.05, 0.95]))
    return bool(high - low <= 0.5 if name == "sampling_proportion" else high <= 10 * low)


def _removal(flags: Flags, usual: float) -> float:
    if flags.removal is not None and not 0 <= flags.removal <= 1:
        raise InputError(f"--removal is a probability, from 0 to 1; not {flags.removal:g}.")
    return usual if flags.removal is None else flags.removal


def _event(flags: Flags, name: str, breaks: tuple[float, ...]) -> Event:
    expected, size = getattr(flags, f"{name}s"), parse_prior(flags, f"{name}_size")
    if not 0 < expected < len(breaks):
        raise InputError(
            f"{flag(name)}s is the number expected: above 0, and below the number of breaks, "
            f"{len(breaks)}. It cannot be {expected:g}."
        )
    if size and size.family != "beta":
        raise InputError(f"{flag(name)}-size takes a beta(a,b), not {size}.")
    return Event(expected, size or Prior("beta", (18.0, 2.0)), breaks)


def _start(flags: Flags, data: Data, usual: str) -> tuple[str, Prior | None, float]:
    """The kind of start, the prior on the stem's length, and the oldest age known beforehand."""
    root = max(float(np.max(tree.root_age)) for tree in data.trees)
    origin = max(float(np.max(tree.origin)) for tree in data.trees)
    root_is_sample = any(np.any(tree.kinds[..., 0] != Kind.BRANCHING) for tree in data.trees)
    wants_stem = flags.stem_length is not None or flags.root_edge or root_is_sample
    start = flags.choice("start", "crown", "stem") or ("stem" if wants_stem else usual)
    if flags.forest:
        reason = "does not apply to --forest: each tree starts at the top of its root edge."
        flags.refuse(reason, "stem_length", *["start"] * (start == "crown"))
        return "stem", None, origin
    if start == "crown":
        flags.refuse("needs --start stem.", "stem_length", *["root_edge"] * bool(flags.root_edge))
        if root_is_sample:
            raise InputError("The root is a sample, not a branching. Use --start stem.")
        return start, None, root
    if length := parse_prior(flags, "stem_length", may_be_zero=True):
        flags.refuse(
            "and --stem-length both set the origin.", *["root_edge"] * bool(flags.root_edge)
        )
        return start, length, root + (length.parameters[0] if length.is_fixed else 0)
    if all(tree.origin > tree.root_age for tree in data.trees):
        return start, None, origin
    return start, defaults.stem_prior(root), root


def taxon_sampling(flags: Flags, data: Data, notes: list[str]) -> tuple[float, float]:
    """rho, and the number of living species."""
    counts = {int(tree.num_extant) for tree in data.trees}
    if len(counts) > 1:
        raise InputError(
            f"The trees have from {min(counts)} to {max(counts)} extant tips. If they should have "
            "the same, read them with a --tolerance that makes it so."
        )
    (tips,) = counts
    try:
        value = None if flags.rho is None else float(Fraction(flags.rho))
    except (ValueError, ZeroDivisionError, OverflowError):
        value = -1.0
    if value is not None and (value < 0 or (value > 1 and value % 1)):
        raise InputError(
            f"--rho takes a share up to 1, or a whole number of species; not {flags.rho!r}."
        )
    if flags.diversified and (data.has_past_samples or not value or value <= 1):
        raise InputError(
            "--diversified needs a tree without fossils, and the clade's species count as --rho."
        )
    if not tips:
        return _rho_without_extant_tips(flags, data, value, notes), 0
    if value is None:
        notes.append("Without --rho, every living species is taken to be in the tree.")
        return 1.0, tips
    if value == 0 or 1 < value < tips:
        raise InputError(
            f"--rho {flags.rho} is too few for the tree's {tips} extant tips. Give the share of "
            "living species in the tree, or the number of species in the whole clade."
        )
    return (value, tips / value) if value <= 1 else (tips / value, value)


def _rho_without_extant_tips(
    flags: Flags, data: Data, value: float | None, notes: list[str]
) -> float:
    if flags.keep or data.youngest <= max(age_tolerance(tree) for tree in data.trees):
        if value:
            raise InputError(
                f"--rho {flags.rho} needs extant tips, and there are none. Leave it out; or pass "
                "--extant if the youngest tips live, or --youngest-age if the clade is extinct. "
                "If the branch lengths are substitutions, date the tree first."
            )
        is_told = value == 0 or flags.given("keep", "extant") or "undated" in (flags.allow or ())
        if not is_told and all(tree.origin == tree.root_age < 2 for tree in data.trees):
            # A tree of weeks looks the same, so this cannot be refused.
            warnings.warn(
                f"No tip is extant and the tree is only {data.trees[-1].root_age:.2g} high, as "
                "with lengths in substitutions. Date it first; or, if they are time, pass --rho 0.",
                stacklevel=2,
            )
        if value is None and not flags.keep:
            notes.append(
                "Nothing is sampled at the present (rho = 0). For an extinct clade give "
                "--youngest-age, and for an infection --epidemic."
            )
        return 0.0
    if value is None:
        notes.append("The clade is taken to have no living member (rho = 1). If unsure, --rho 0.")
    elif value > 1:
        raise InputError("Without extant tips, --rho must be a share from 0 to 1, not a count.")
    return 1.0 if value is None else value


def _sampling_since(flags: Flags, data: Data, notes: list[str]) -> float | None:
    if flags.sampling_since == "origin":
        return None
    first = float(data.ages(Kind.SERIAL, Kind.ANCESTOR).max())
    # A sample on a break belongs to the older epoch, so the break must clear it.
    margin = 2 * max(float(np.max(age_tolerance(tree))) for tree in data.trees)
    if flags.sampling_since is not None:
        since = data.age_of(flags.sampling_since, "--sampling-since", flags.date_format)
        if since < first - margin:
            raise InputError(
                f"--sampling-since {flags.sampling_since} is at age {since:g}, after the first "
                f"sample, at age {first:g}. Give an earlier time."
            )
        return max(since, first + margin)
    if first - data.youngest <= margin:
        raise InputError(
            "All samples are from one moment, so no rate of sampling can be estimated. Fit the "
            "tree without --epidemic, with --rho as the share of current cases sampled."
        )
    notes.append("There is taken to be no sampling before the first sample.")
    return first + margin


def _time_unit(flags: Flags, data: Data, settings: Settings, notes: list[str]) -> str:
    if data.present is not None:
        flags.refuse("would be ignored: with tip dates, time is in years.", "time_unit")
        return "years"
    if flags.time_unit is not None:
        unit = flags.time_unit.strip()
        return "Ma" if unit.lower() in ("ma", "my", "myr", "mya") else unit
    has_fossils = "sampling" in settings.rates and bool(settings.rho or flags.keep)
    oldest = settings.rates["birth"].edges[-1] if has_fossils or settings.events else 0
    if not 1 <= oldest <= _OLDEST_LIFE:
        return ""
    notes.append("Ages are labelled as millions of years (Ma). If they are not, give --time-unit.")
    return "Ma"


def _windows(flags: Flags, data: Data, settings: Settings) -> list[tuple[float, float]]:
    if not settings.events and all(rate.prior == "constant" for rate in settings.rates.values()):
        flags.refuse("has nothing to test: every rate is constant.", "window")
    oldest, windows = max(rate.edges[-1] for rate in settings.rates.values()), []
    for text in flags.window or ():
        ages = sorted(data.age_of(each, "--window", flags.date_format) for each in text.split(","))
        if len(ages) != 2 or not 0 <= ages[0] < ages[1] <= oldest:
            span = [0, oldest] if data.present is None else [data.present - oldest, data.present]
            raise InputError(
                f"--window takes two times A,B between {span[0]:g} and {span[1]:g}; not {text!r}."
            )
        windows.append((ages[0], ages[1]))
    return windows
