"""DNA sequences on a dated tree as a NumPyro distribution."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxbd.distributions.arguments import as_array
from jaxbd.distributions.rounding import checked_for_letters
from jaxbd.errors import InputError
from jaxbd.formats.text import listing
from jaxbd.sequences import evolution
from jaxbd.sequences.pruning import Patterns, compress
from jaxbd.sequences.site_rates import site_rates
from jaxbd.trees.alignment import ANY, Alignment
from jaxbd.trees.genealogy import Genealogy, from_tree, sample_names
from jaxbd.trees.tree import Array, Kind, Tree, array_module, is_traced

_RULES = {
    "rate": ("zero or more", lambda x: (x >= 0) & (x < np.inf)),
    "exchangeabilities": ("positive", lambda x: (x > 0) & (x < np.inf)),
    "frequencies": ("positive, with a sum of 1", lambda x: (x > 0) & (abs(x.sum() - 1) < 1e-5)),
    "gamma_shape": ("positive", lambda x: x > 0),
    "invariant": ("at least 0 and below 1", lambda x: (x >= 0) & (x < 1)),
}


class _Alignments(constraints.Constraint):
    event_dim = 0

    def __call__(self, value: Alignment) -> Array:
        return ((value.states > 0) & (value.states <= ANY)).all((-2, -1))

    def feasible_like(self, prototype: Any) -> Any:
        return prototype

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, Any]]]:
        return (), ((), {})


class SequenceEvolution(Distribution):
    """An alignment whose sites evolve independently along a tree, by a reversible model.

    By default that is JC; `kappa` makes it HKY, and `exchangeabilities` GTR. Sequences are matched
    to samples by name, and a sample without one counts as unknown at every site.

    Args:
        tree: One tree, observed or latent.
        rate: Substitutions per site and unit of time: one value, or one for each node's branch.
        frequencies: Of A, C, G and T.
        kappa: The ratio of the rates of transitions and transversions.
        exchangeabilities: Of AC, AG, AT, CG, CT and GT, on any scale.
        gamma_shape: Lets the rate vary among sites, as a gamma distribution with mean 1.
        categories: Equally likely parts of that distribution, each at its mean.
        invariant: The share of sites that never change. The mean rate stays `rate`.
        sites: How many to draw; `log_prob` does not need it.

    Example:
        >>> tree = Tree.from_branching_times([3.0, 2.0])
        >>> SequenceEvolution(tree, 0.1, kappa=4.0, sites=50).sample(jax.random.key(0))
        Alignment(3 sequences, 50 sites)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = _Alignments()
    pytree_data_fields: ClassVar[tuple[str, ...]] = ("tree", *_RULES)
    pytree_aux_fields: ClassVar[tuple[str, ...]] = ("categories", "sites")

    def __init__(
        self,
        tree: Tree,
        rate: ArrayLike,
        *,
        frequencies: ArrayLike = (0.25, 0.25, 0.25, 0.25),
        kappa: ArrayLike | None = None,
        exchangeabilities: ArrayLike | None = None,
        gamma_shape: ArrayLike | None = None,
        categories: int = 4,
        invariant: ArrayLike | None = None,
        sites: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(tree, Tree) or tree.shape:
            raise InputError("SequenceEvolution takes one Tree. For a batch, use jax.vmap.")
        if kappa is not None and exchangeabilities is not None:
            raise InputError("kappa (HKY) and exchangeabilities (GTR) are two models. Give one.")
        if exchangeabilities is None:
            ratio = as_array("kappa", 1.0 if kappa is None else kappa)
            if ratio.shape or not (is_traced(ratio) or 0 < ratio < np.inf):
                raise InputError(f"kappa must be one positive number, not {kappa}.")
            exchangeabilities = ratio ** np.array([0, 1, 0, 0, 1, 0])
        for name, count in {
            "categories": categories,
            "sites": 1 if sites is None else sites,
        }.items():
            if not (isinstance(count, int | np.integer) and count >= 1):
                raise InputError(f"{name} must be a whole number, 1 or more, not {count!r}.")
        given = rate, exchangeabilities, frequencies, gamma_shape, invariant
        # A tree of no taxa stands in while the sampler looks for the alignments' names.
        per_node = np.shape(rate) if getattr(tree, "taxa", None) == () else tree.ages.shape
        shapes: Any = [(), per_node], [(6,)], [(4,)], [()], [()]
        for name, value, allowed in zip(_RULES, given, shapes, strict=True):
            setattr(self, name, None if value is None else _checked(name, value, allowed))
        self.tree, self.categories, self.sites = tree, categories, sites
        super().__init__((), validate_args=validate_args)

    def _on_slots(self, count: int) -> tuple[evolution.Evolution, Genealogy]:
        if count < 2:
            raise InputError("The tree has fewer than two samples. Give a larger one.")
        genealogy, nodes = from_tree(self.tree, count)
        rates, weights = site_rates(self.gamma_shape, self.categories, self.invariant)
        rate = jnp.asarray(self.rate)
        clock = rate[nodes] if rate.ndim else jnp.broadcast_to(rate, nodes.shape)
        parts = self.exchangeabilities, self.frequencies / self.frequencies.sum(), rates, weights
        dtype = jnp.result_type(rate, genealogy.ages)
        return evolution.Evolution(*(jnp.asarray(a, dtype) for a in (*parts, clock))), genealogy

    def _inputs(self, value: Alignment) -> tuple[evolution.Evolution, Genealogy, Patterns]:
        if not isinstance(value, Alignment) or value.shape:
            raise InputError("Expected one Alignment, as from jaxbd.read_alignment.")
        if not self.tree.has_topology:
            raise InputError("The tree is only a list of ages. Give one with a topology.")
        states = _in_order(value, self.tree)
        return *self._on_slots(len(states)), compress(states)

    def _is_possible(self) -> Array:
        values = {name: getattr(self, name) for name in _RULES}
        checks = [_RULES[name][1](v).all() for name, v in values.items() if v is not None]
        return jnp.all(jnp.array(checks)) & ~jnp.asarray(self.tree.overflow)

    def log_prob(self, value: Alignment) -> jax.Array:
        """The log likelihood, without a multinomial constant. -inf for traced, invalid values."""
        if isinstance(value, Alignment) and value.shape:
            each = jnp.reshape(value.states, (-1, *value.states.shape[-2:]))
            found = jax.lax.map(lambda rows: self.log_prob(Alignment(rows, value.names)), each)
            return found.reshape(value.shape)
        inputs = self._inputs(value)
        found = _log_likelihood(*inputs, dtype=inputs[0].clock.dtype)
        found = checked_for_letters(found, value.states.size)
        return jnp.where(self._is_possible() & ~jnp.isnan(found), found, -jnp.inf)

    def site_log_probs(self, value: Alignment) -> jax.Array:
        """The log likelihood of each site."""
        found = jax.jit(evolution.site_log_likelihoods)(*self._inputs(value))
        return jnp.where(self._is_possible(), found, -jnp.inf)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Alignment:
        """A traced tree without names gets a row for every node; the spare ones are unknown."""
        if self.sites is None:
            raise InputError("Give SequenceEvolution the number of sites to draw, as sites=.")
        names, samples = sample_names(self.tree), _count_samples(self.tree)
        count = (
            len(names) if names else len(self.tree.kinds) if is_traced(samples) else int(samples)
        )
        keys = jax.random.split(key, math.prod(sample_shape))
        states = _simulate(keys, *self._on_slots(count), self.sites)
        states = jnp.where(np.c_[:count] < samples, states, np.uint8(ANY))
        return Alignment(states.reshape(*sample_shape, count, self.sites), names)


_log_likelihood = jax.jit(evolution.log_likelihood, static_argnames="dtype")
_simulate = jax.jit(jax.vmap(evolution.simulate, (0, None, None, None)), static_argnums=3)


def _checked(name: str, value: Any, shapes: list[tuple[int, ...]]) -> Array:
    array, (rule, holds) = as_array(name, value), _RULES[name]
    if array.shape not in shapes:
        wanted = " or ".join(f"{shape[0]} numbers" if shape else "one number" for shape in shapes)
        raise InputError(f"{name} must be {wanted}, but it has the shape {array.shape}.")
    if not is_traced(array) and not np.all(holds(array)):
        raise InputError(f"{name} must be {rule}, not {np.array2string(array, threshold=8)}.")
    return array


def _count_samples(tree: Tree) -> Array:
    return (array_module(tree.kinds).asarray(tree.kinds) > int(Kind.BRANCHING)).sum()


def _in_order(alignment: Alignment, tree: Tree) -> Array:
    """A row for each of the tree's samples."""
    names, xp = sample_names(tree), array_module(alignment)
    states = xp.asarray(alignment.states)
    if alignment.names is None or names is None:
        if alignment.names is not None:
            raise InputError("The sequences have names and the tree has none. Name its tips.")
        samples = len(names) if names else _count_samples(tree)
        if not is_traced(samples) and (
            samples > len(states) or (not is_traced(states) and np.any(states[samples:] != ANY))
        ):
            raise InputError(
                f"The tree has {samples} samples, and the alignment {len(states)} sequences "
                "without names. Give one for each."
            )
        return states if is_traced(samples) else states[:samples]
    if strangers := sorted(set(alignment.names) - set(names)):
        raise InputError(
            f"The tree has no sample named {listing(strangers)}. Correct the names, or leave "
            "those sequences out."
        )
    if len(set(names)) < len(names):
        raise InputError("The tree repeats a name, so sequences cannot be matched. Rename one.")
    rows = {name: row for row, name in enumerate(alignment.names)}
    padded = xp.pad(states, ((0, 1), (0, 0)), constant_values=ANY)
    return padded[np.array([rows.get(name, -1) for name in names])]
