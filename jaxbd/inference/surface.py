"""A NumPyro model as a likelihood and a prior over one flat, unconstrained vector.

Optimisers and particle methods run on the host and ask for many points at a time. So the
likelihood is compiled once, whichever of them ask and however often.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import lax
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from jaxbd.distributions.tree_support import trees
from jaxbd.errors import InputError
from jaxbd.inference.audit import audit
from jaxbd.inference.basis import basis_of, count_observations
from jaxbd.inference.layout import base_distribution, is_latent
from jaxbd.inference.target import log_prob
from jaxbd.priors import tags
from jaxbd.processes.fallback import gradients_only_guide
from jaxbd.processes.parallel import on_accelerator
from jaxbd.processes.program import Program, trace
from jaxbd.trees.tree import Array, is_traced

BLOCK = 64
"""Points in one compiled call."""


class Unknown(NamedTuple):
    """A site to estimate."""

    place: slice
    shape: tuple[int, ...]
    """Its shape in the flat vector."""
    bounded: bool
    switch: bool
    """A Bernoulli site, which is on when a standard normal coordinate is low enough."""
    proper: bool
    """Whether its prior is a distribution as written: not improper, masked or scaled."""
    sub_model: str | None


class Points(NamedTuple):
    position: np.ndarray
    log_likelihood: np.ndarray
    likelihood_grad: np.ndarray
    log_prior: np.ndarray
    prior_grad: np.ndarray
    doubt: np.ndarray
    """Above 1 where a density is near its numerical limits; see `audit`."""


class Surface:
    """Use it with float64 switched on.

    Args:
        model: Called with no argument, or with one member of `batch`.
        batch: A pytree of data sets along a leading axis.
        params: Whether `numpyro.param` sites are unknowns too.
    """

    def __init__(self, model: Callable[..., Any], batch: Any = None, *, params: bool) -> None:
        began = time.process_time()
        self._model, self._params, self._eagerly = model, params, False
        self._batch = () if batch is None else (jax.device_put(batch),)
        self._example = () if batch is None else (jax.tree.map(lambda a: a[0], batch),)
        jax.make_jaxpr(self._look)(0.0, *self._example)
        if self._eagerly:
            jax.make_jaxpr(self._look)(0.0, *self._example)
        self.size = sum(math.prod(unknown.shape) for unknown in self.unknowns.values())
        if not self.size:
            raise InputError("The model has nothing to estimate: no numpyro.sample without obs.")
        if not self.basis:
            raise InputError("The model has no data. Give one numpyro.sample call an obs=.")
        position, key = np.zeros(self.size), np.zeros(2, np.uint32)
        self._programs = {
            "densities": trace(self._densities, position, *self._example),
            "sites": trace(self._sites, position, *self._example),
            "draw": trace(self._draw, key, *self._example),
        }
        self._compiled: dict[str, Any] = {}
        self.compile_seconds = time.process_time() - began

    def evaluate(self, positions: np.ndarray, members: np.ndarray | None = None) -> Points:
        """`members` says which data set of the batch each row belongs to."""
        return Points(positions, *self._map("densities", positions, members))

    def sites(
        self, positions: np.ndarray, members: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Every unknown, in the model's order, then every deterministic array."""
        values = self._map("sites", positions, members)
        return {name: values[name] for name in (*self.unknowns, *values)}

    def draw(
        self, random: np.random.Generator, count: int, members: np.ndarray | None = None
    ) -> np.ndarray:
        """From the prior. Where there is none to draw from, the spread is 2 about the start."""
        return self._map("draw", random.integers(2**32, size=(count, 2), dtype=np.uint32), members)

    def is_within_limits(self, positions: np.ndarray) -> bool:
        """`audit` at these points. A density that reports its own doubt is asked only if that
        is high, which spares compiling it again."""
        if self._always_audited or np.any(self.evaluate(positions).doubt > 1):
            sites = self.sites(positions)
            return audit(self._model, {name: sites[name] for name in self.unknowns})
        return True

    def flags(self, name: str) -> np.ndarray:
        """A field of `Unknown`, for each coordinate."""
        each = self.unknowns.values()
        return np.repeat([getattr(u, name) for u in each], [math.prod(u.shape) for u in each])

    def _map(self, name: str, rows: np.ndarray, members: np.ndarray | None) -> Any:
        results = []
        for start in range(0, len(rows), BLOCK):
            count = min(BLOCK, len(rows) - start)
            chosen = np.minimum(np.arange(start, start + BLOCK), len(rows) - 1)
            which = chosen if members is None else members[chosen]
            args = self._programs[name], rows[chosen], self._batch, which, np.int32(count)
            if name not in self._compiled:
                began = time.process_time()
                in_turn = not on_accelerator()
                self._compiled[name] = _block.lower(*args, in_turn=in_turn).compile()
                self.compile_seconds += time.process_time() - began
            results.append(self._compiled[name](*args))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *results)

    def _run(self, choose: Callable[[Any], Array], data: tuple[Any, ...]) -> tuple[Any, _Assign]:
        assigned = _Assign(partial(self._model, *data), choose, self._params)
        with jax.ensure_compile_time_eval() if self._eagerly else nullcontext():
            return handlers.trace(assigned).get_trace(), assigned

    def _at(self, position: Array, data: tuple[Any, ...]) -> tuple[Any, _Assign]:
        def choose(site: dict[str, Any]) -> Array:
            unknown = self.unknowns[site["name"]]
            return position[unknown.place].reshape(unknown.shape)

        return self._run(choose, data)

    def _look(self, zero: Array, *data: Any) -> None:
        self.unknowns: dict[str, Unknown] = {}

        def choose(site: dict[str, Any]) -> Array:
            start = max((unknown.place.stop for unknown in self.unknowns.values()), default=0)
            self.unknowns[site["name"]] = unknown = _describe(site, start)
            return jnp.broadcast_to(zero, unknown.shape)

        sites, _ = self._run(choose, data)
        observed = [site for site in sites.values() if _is_observed(site)]
        self.basis = tuple(sorted(map(basis_of, observed)))
        self.observations = sum(map(count_observations, observed))
        processes = [base_distribution(site["fn"]) for site in observed]
        self._always_audited = any(
            hasattr(p, "audit") and not hasattr(p, "log_prob_and_doubt") for p in processes
        )
        # Data that the model prepares with jax.numpy stay concrete only if those calls run at once.
        self._eagerly |= not data and any(
            is_traced(site["value"], getattr(process, "breaks", None))
            for site, process in zip(observed, processes, strict=True)
        )

    def _densities(self, position: Array, *data: Any) -> tuple[Array, ...]:
        def likelihood(position: Array) -> tuple[Array, Array]:
            sites, _ = self._at(position, data)
            with gradients_only_guide():
                terms = [_with_doubt(site) for site in sites.values() if _is_observed(site)]
            return sum(value for value, _ in terms), jnp.max(jnp.array([d for _, d in terms]))

        def prior(position: Array) -> Array:
            return self._at(position, data)[1].log_prior()

        (value, doubt), grad = jax.value_and_grad(likelihood, has_aux=True)(position)
        value = jnp.where(value < jnp.inf, value, -jnp.inf)
        return value, grad, *jax.value_and_grad(prior)(position), doubt

    def _sites(self, position: Array, *data: Any) -> dict[str, Array]:
        return {
            name: jnp.asarray(site["value"], float)
            for name, site in self._at(position, data)[0].items()
            if name in self.unknowns or site["type"] == "deterministic"
            if jax.tree_util.all_leaves([site["value"]])
        }

    def _draw(self, key_data: Array, *data: Any) -> Array:
        keys = iter(jax.random.split(jax.random.wrap_key_data(key_data), len(self.unknowns)))

        def choose(site: dict[str, Any]) -> Array:
            unknown, key = self.unknowns[site["name"]], next(keys)
            if unknown.switch:
                return jax.random.normal(key, unknown.shape)
            inverse = dist.biject_to(_support(site)).inv
            if site["type"] == "sample" and _can_draw(site):
                return inverse(site["fn"].sample(key, site["kwargs"].get("sample_shape", ())))
            start = inverse(site["args"][0]) if site["type"] == "param" else 0.0
            return start + jax.random.uniform(key, unknown.shape, minval=-2, maxval=2)

        return jnp.concatenate([free.ravel() for _, free in self._run(choose, data)[1].assigned])


@partial(jax.jit, static_argnames="in_turn")
def _block(
    program: Program, rows: Array, batch: Any, members: Array, count: Array, *, in_turn: bool
) -> Any:
    def one(row: Array, member: Array) -> Any:
        return program(row, *jax.tree.map(lambda a: a[member], batch))

    if not in_turn:
        return jax.vmap(one)(rows, members)

    # On a CPU a loop is as fast, skips the padding, and lets no row wait for a slower one.
    def fill(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda a, b: a.at[i].set(b), results, one(rows[i], members[i]))

    shapes = jax.eval_shape(one, rows[0], members[0])
    empty = jax.tree.map(lambda a: jnp.zeros((len(rows), *a.shape), a.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)


class _Assign(Messenger):
    """Give each unknown the value of the unconstrained coordinates that `choose` returns."""

    def __init__(self, model: Any, choose: Callable[[Any], Array], params: bool) -> None:
        super().__init__(model)
        self.choose, self.params = choose, params
        self.assigned: list[tuple[dict[str, Any], Array]] = []

    def process_message(self, site: dict[str, Any]) -> None:
        wanted = is_latent(site) or (self.params and site["type"] == "param")
        if not wanted or site["value"] is not None:
            return
        self.assigned.append((site, free := self.choose(site)))
        if _is_switch(site):
            chance = base_distribution(site["fn"]).probs
            site["value"] = (jax.scipy.special.ndtr(free) < chance).astype(int)
        else:
            site["value"] = dist.biject_to(_support(site))(free)

    def log_prior(self) -> Array:
        total = jnp.zeros(())
        for site, free in self.assigned:
            if _is_switch(site):
                total += jax.scipy.stats.norm.logpdf(free).sum()
            elif site["type"] == "sample":
                jacobian = dist.biject_to(_support(site)).log_abs_det_jacobian(free, site["value"])
                total += log_prob(site) + jnp.sum(jacobian)
        return jnp.where(total < jnp.inf, total, -jnp.inf)


def _describe(site: dict[str, Any], start: int) -> Unknown:
    name, support, switch = site["name"], _support(site), _is_switch(site)
    if support is trees:
        raise InputError(f"The site {name!r} has no data. Pass its tree with obs=.")
    if support.is_discrete and not switch:
        raise InputError(f"The site {name!r} is discrete. Sum it out of the model.")
    if site["type"] == "param":
        if not site["args"] or callable(site["args"][0]):
            raise InputError(f"The parameter {name!r} needs a starting value. Give it an array.")
        shape, proper = jnp.shape(site["args"][0]), False
    else:
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        masked = isinstance(site["fn"], dist.MaskedDistribution)
        proper = _can_draw(site) and site["scale"] is None and not masked
    shape = tuple(shape if switch else dist.biject_to(support).inverse_shape(shape))
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    bounded = support is constraints.simplex or any(
        hasattr(support, bound) for bound in ("lower_bound", "upper_bound")
    )
    tag = site.get("infer", {}).get(tags.KEY)
    sub_model = name.removesuffix(tag.suffix) if tag else None
    return Unknown(
        slice(start, start + math.prod(shape)), shape, bounded, switch, proper, sub_model
    )


def _support(site: dict[str, Any]) -> Any:
    if site["type"] == "param":
        return site["kwargs"].get("constraint", constraints.real)
    return site["fn"].support


def _can_draw(site: dict[str, Any]) -> bool:
    prior = base_distribution(site["fn"])
    methods = type(prior).sample, type(prior).sample_with_intermediates
    inherited = dist.Distribution.sample, dist.Distribution.sample_with_intermediates
    return methods != inherited and not isinstance(prior, dist.ImproperUniform)


def _is_switch(site: dict[str, Any]) -> bool:
    return isinstance(base_distribution(site["fn"]), dist.BernoulliProbs | dist.BernoulliLogits)


def _is_observed(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and site["is_observed"]


def _with_doubt(site: dict[str, Any]) -> tuple[Array, Array]:
    process = base_distribution(site["fn"])
    if not hasattr(process, "log_prob_and_doubt"):
        return log_prob(site), 0.0
    terms, doubt = process.log_prob_and_doubt(site["value"])
    return log_prob(site, terms if process is site["fn"] else None), doubt.max()
