"""A model with a latent tree, split into the parts that its moves need.

The tree's own parameters are those on which its starting age or a sequence likelihood depends.
All others belong to the process, and are moved by the field sampler while the tree stands still.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import handlers
from numpyro.primitives import Messenger

from jaxbd.distributions.sequences import SequenceEvolution
from jaxbd.errors import InputError
from jaxbd.inference.latent.draws import tree_sites
from jaxbd.inference.latent.ratios import Bounds
from jaxbd.inference.layout import base_distribution, discover, is_latent_tree
from jaxbd.inference.target import Place, field_prior, log_prob, own_terms, site_values
from jaxbd.priors import clades, clocks
from jaxbd.processes.episodic.conditions import NEED_EXTANT_TIPS
from jaxbd.processes.fallback import gradients_only_guide
from jaxbd.processes.program import influences
from jaxbd.sequences.evolution import Evolution
from jaxbd.sequences.pruning import Patterns
from jaxbd.trees.alignment import Alignment
from jaxbd.trees.genealogy import Genealogy, LatentTree, as_tree, below
from jaxbd.trees.taxa import Taxa
from jaxbd.trees.tree import Array, is_traced

Sites = Mapping[str, dict[str, Any]]
Grow = Callable[[Any], tuple[Genealogy, Array]]
"""From the distribution at a tree's site to the tree and its log Jacobian."""


class Process(NamedTuple):
    """Where the process's own parameters stand."""

    position: Array
    events: Array


class _Plant(Messenger):
    """Give the tree's site its value."""

    def __init__(self, model: Callable[[], Any], names: tuple[str, ...], grow: Grow) -> None:
        super().__init__(model)
        self.names, self.grow, self.site, self.log_jacobian = names, grow, "", 0.0

    def process_message(self, site: dict[str, Any]) -> None:
        if not is_latent_tree(site):
            return
        if self.site or site["fn"].batch_shape or site["kwargs"].get("sample_shape"):
            raise InputError(
                f"The site {site['name']!r} has no data, and only one tree can be inferred. Pass "
                "the others with obs=."
            )
        process = base_distribution(site["fn"])
        if getattr(process, "age", None) is None:
            raise InputError(f"The tree {site['name']!r} needs a process with age=. Give one.")
        start = jnp.asarray(process.age, float)
        genealogy, self.log_jacobian = self.grow(process)
        lives = not _is_always(getattr(process, "rho", 1), 0)
        self.site, self.tree = site["name"], as_tree(genealogy, start, self.names, lives)
        site["value"], site["is_observed"] = self.tree, True


class _HoldLengths(Messenger):
    """Read a clock's values as the logs of its branches' lengths in substitutions."""

    def __init__(self, model: Callable[[], Any], durations: Callable[[], Array]) -> None:
        super().__init__(model)
        self.durations, self.log_jacobian = durations, 0.0

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and (clock := site["infer"].get(clocks.KEY)):
            offset, spread = log_length_scale(clock, self.durations())
            site["value"] = (site["value"] - offset) / spread
            self.log_jacobian -= jnp.log(spread).sum()


def log_length_scale(clock: clocks.Clock, durations: Array) -> tuple[Array, Array]:
    """The log length of each branch is offset + spread · step. One of no length keeps its step."""
    exists = durations > 0
    offset = jnp.log(jnp.where(exists, clock.median * durations, 1))
    return offset, jnp.where(exists, clock.spread, 1)


def _is_always(value: Any, constant: float) -> bool:
    return not is_traced(value) and bool(np.all(np.asarray(value) == constant))


def _ladder(count: int, process: Any) -> tuple[Genealogy, Array]:
    parents = np.concatenate([[count], count + np.arange(count - 1), count + np.arange(1, count)])
    ages = getattr(process, "age", 1.0) * np.append(
        np.zeros(count), np.arange(1, count) / (count - 1)
    )
    return Genealogy(jnp.asarray(parents, jnp.int32), ages, jnp.zeros(count, bool)), 0.0


class Trace(NamedTuple):
    sites: Sites
    genealogy: Genealogy
    process: Any
    log_jacobian: Array
    held_log_jacobian: Array
    """The part of it that comes from holding lengths."""


class Joint:
    """Attributes:
    process, own: The layouts of the process's parameters and of the tree's.
    scored: The alignments that a change of topology affects through their likelihood alone.
    clocks: The site of each lognormal clock.
    on_ridge: Which of the tree's parameters move while branch lengths are held.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        self.model, self.taxa = model, _find_taxa(model)
        self.layout = discover(self.on_ladder, collapse_fields=True, may_be_empty=True)
        self.process, self.own = self.layout, replace(self.layout, fields=[], events=[], others={})
        self._survey(_ladder(len(self.taxa), None)[0])

    @property
    def any_process(self) -> Process:
        """For tracing, and for what does not depend on the process's parameters."""
        return Process(np.zeros(self.process.size), np.zeros(self.process.num_places))

    def on_ladder(self) -> None:
        """The model with just any tree."""
        _Plant(self.model, self.taxa.names, partial(_ladder, len(self.taxa)))()

    def _survey(self, example: Genealogy) -> None:
        """Find out what depends on what, from a trace in which every site is an input."""
        layout, prior = self.layout, field_prior(self.layout)

        def look(others: dict[str, Array], rest: Any, genealogy: Genealogy, slots: Array) -> Any:
            position, events = rest
            values = site_values(layout, prior, position, prior.unit, prior.jump, events) | others
            planted = _Plant(self.model, self.taxa.names, lambda _: (genealogy, 0.0))
            with layout.tracing():
                sites = handlers.trace(Place(_Reslot(planted, slots), layout, values)).get_trace()
            self._describe(sites, planted.site)
            tree, age = sites[self.site]["value"], base_distribution(sites[self.site]["fn"]).age
            parts = {
                name: (sites[name]["fn"].rate, jax.tree.leaves(_without_tree(sites[name]["fn"])))
                for name in self.alignments
                if type(sites[name]["fn"]) is SequenceEvolution and sites[name]["scale"] is None
                if sites[name]["fn"].tree is tree and not sites[name]["value"].shape
            }
            self._has_rates = {name: bool(np.ndim(rate)) for name, (rate, _) in parts.items()}
            scales = [sites[name]["infer"][clocks.KEY][1:] for name in self.clocks]
            return {"age": age, "scales": scales}, {name: part[1] for name, part in parts.items()}

        others = {name: np.zeros(shape) for name, shape in layout.others.items()}
        rest = np.zeros(layout.size), np.zeros(layout.num_places)
        inputs = others, rest, example, example.parents
        timing, sequences = influences(look, *inputs)
        self.scored = [
            name
            for name, (_, (fields, events), genealogy, slots) in sequences.items()
            if not (fields or events or any(genealogy)) and slots == self._has_rates[name]
        ]
        _, (fields, events), _, _ = timing["age"]
        if fields or events:
            raise InputError("The age of a latent tree cannot depend on a field. Give it a prior.")
        of_time = {name for each in timing.values() for name in others if each[0][name]}
        of_sequences = {name for each in self.scored for name in others if sequences[each][0][name]}
        own = (of_time | of_sequences) - set(self.clocks)
        # The clocks come last, since their metric goes by clade.
        names = [*(name for name in others if name in own), *self.clocks]
        self.own = replace(self.own, others={name: layout.others[name] for name in names})
        self.process = replace(
            layout, others={n: s for n, s in layout.others.items() if n not in names}
        )
        marks = [
            np.full(math.prod(layout.others[n]), n in of_time - set(self.clocks)) for n in names
        ]
        self.on_ridge = np.concatenate([np.zeros(0, bool), *marks])

    def _describe(self, sites: Sites, name: str) -> None:
        process, self.site = base_distribution(sites[name]["fn"]), name
        breaks = getattr(process, "breaks", ())
        if (self.layout.fields or self.layout.events) and is_traced(breaks) and np.size(breaks):
            raise InputError(
                "The epochs would stretch with the age of the latent tree. Give breaks=, as fixed "
                "ages, such as np.linspace(0, 30, 101)[1:-1]."
            )
        tagged = [site["infer"] for site in sites.values() if site["type"] == "sample"]
        self.constraints = [infer[clades.KEY] for infer in tagged if clades.KEY in infer]
        self.clock_names = [infer[clocks.KEY].name for infer in tagged if clocks.KEY in infer]
        self.clocks = [n for n in self.layout.others if clocks.KEY in sites[n]["infer"]]
        self.alignments = _alignments(sites)
        dated = [each for each in self.constraints if each.youngest > 0 or each.oldest < np.inf]
        self.bounds = Bounds(
            self.taxa.youngest,
            self.taxa.oldest,
            np.reshape([each.members for each in dated], (-1, len(self.taxa))),
            np.array([each.youngest for each in dated]),
            np.array([each.oldest for each in dated]),
            getattr(process, "start", "crown") == "crown",
        )
        self.has_ancestors = self.taxa.oldest.any() and not _is_always(
            getattr(process, "removal", 1), 1
        )
        self._labelled = getattr(process, "labelled", False)
        needs_both = set(NEED_EXTANT_TIPS) - {"sampled_and_extant"}
        self.sides_survive = self.bounds.crown and getattr(process, "condition", "") in needs_both

    def trace(self, process: Process, own: Array, grow: Grow, *, held: bool = False) -> Trace:
        """With `held`, the clocks' values in `own` are log lengths."""
        grown: list[tuple[Genealogy, Any]] = []

        def note(distribution: Any) -> tuple[Genealogy, Array]:
            genealogy, log_jacobian = grow(distribution)
            grown.append((genealogy, distribution))
            return genealogy, log_jacobian

        prior = field_prior(self.process)
        ones = np.ones_like(prior.unit), np.ones_like(prior.jump)
        values = site_values(self.process, prior, process.position, *ones, process.events)
        planted = _Plant(self.model, self.taxa.names, note)
        placed = Place(planted, self.layout, values | self._values(own))
        holding = _HoldLengths(placed, lambda: grown[0][0].durations)
        with self.layout.tracing():
            sites = handlers.trace(holding if held else placed).get_trace()
        log_jacobian = planted.log_jacobian + placed.log_jacobian + holding.log_jacobian
        return Trace(sites, *grown[0], log_jacobian, holding.log_jacobian)

    def _values(self, own: Array) -> dict[str, Array]:
        prior, none = field_prior(self.own), np.zeros(0)
        return site_values(self.own, prior, own, prior.unit, prior.jump, none)

    def log_prior(self, trace: Trace) -> Array:
        """Every term but the scored alignments, for a tree whose children have no order."""
        genealogy = trace.genealogy
        with gradients_only_guide():
            terms = own_terms(self.layout, trace.sites)
            value = sum(log_prob(site) for name, site in terms.items() if name not in self.scored)
        if not self._labelled:
            value -= jnp.log(2.0) * genealogy.ancestors.sum()
        if self.bounds.crown:
            value += jnp.where(genealogy.ancestor_at()[genealogy.is_root.argmax()] < 0, 0, -jnp.inf)
        if self.sides_survive and self.taxa.oldest.any():
            extant = below(genealogy.parents, (self.taxa.oldest == 0).astype(np.int32))
            is_side = genealogy.of_parent(genealogy.is_root, False)
            value += jnp.where(jnp.any(is_side & (extant == 0)), -jnp.inf, 0)
        for name in self.scored:
            value += jnp.where(trace.sites[name]["fn"]._is_possible(), 0, -jnp.inf)
        return value + trace.log_jacobian

    def sequences(self, trace: Trace) -> list[tuple[Evolution, Patterns]]:
        inputs = (
            trace.sites[name]["fn"]._inputs(trace.sites[name]["value"]) for name in self.scored
        )
        return [(evolution, patterns) for evolution, _, patterns in inputs]

    def given_tree(self, own: Array, genealogy: Genealogy) -> None:
        """The model of the process's parameters."""
        planted = _Plant(self.model, self.taxa.names, lambda _: (genealogy, 0.0))
        placed = Place(planted, self.own, self._values(own))
        handlers.block(placed, hide=self.scored)()
        numpyro.factor(f"{self.site}_jacobian", placed.log_jacobian)
        for name, value in tree_sites(self.site, planted.tree).items():
            numpyro.deterministic(name, value)


class _Reslot(Messenger):
    """Make a latent tree's order of nodes an input of its own, apart from its topology."""

    def __init__(self, model: Callable[[], Any], slots: Array) -> None:
        super().__init__(model)
        self.slots = slots

    def process_message(self, site: dict[str, Any]) -> None:
        if site["type"] == "sample" and isinstance(site["value"], LatentTree):
            site["value"] = replace(site["value"], slots=self.slots)


def _without_tree(sequences: SequenceEvolution) -> list[Array]:
    return [getattr(sequences, name) for name in sequences.pytree_data_fields if name != "tree"]


def _alignments(sites: Sites) -> dict[str, Alignment]:
    values = {name: site["value"] for name, site in sites.items() if site["type"] == "sample"}
    return {name: value for name, value in values.items() if isinstance(value, Alignment)}


def _find_taxa(model: Callable[[], Any]) -> Taxa:
    """Those given at the tree's site, or else the names in the model's alignments."""
    found: list[Any] = []

    class Found(Exception):
        pass

    def look(key: Array) -> None:
        def stop_at_taxa(site: dict[str, Any]) -> dict[str, Any]:
            if is_latent_tree(site) and "taxa" in site["infer"]:
                found.append(site["infer"]["taxa"])
                raise Found
            return {}

        planted = _Plant(handlers.infer_config(model, stop_at_taxa), (), partial(_ladder, 2))
        sites = handlers.trace(handlers.seed(planted, key)).get_trace()
        names = _union(each.names or () for each in _alignments(sites).values())
        if not names:
            raise InputError(
                f"The site {planted.site!r} has no data. Pass its tree with obs=; or, to infer it, "
                "observe an alignment or give infer={'taxa': jaxbd.Taxa(...)}."
            )
        found.append(names)

    with suppress(Found):
        jax.make_jaxpr(look)(jax.random.key(0))
    return found[0] if isinstance(found[0], Taxa) else Taxa(found[0])


def _union(lists: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))
