"""The diversity-dependent birth-death process as a NumPyro distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxbd.distributions import arguments
from jaxbd.distributions.diversity_scoring import Settings, check_extant_only, log_density
from jaxbd.distributions.rounding import checked_for_tree
from jaxbd.distributions.simulation import MAX_BATCH_NODES, TRACED_CAPACITY, checked_capacity
from jaxbd.distributions.tree_support import trees
from jaxbd.errors import InputError
from jaxbd.processes.diversity.rates import ACTS_ON, DEPENDENCES, CapacityRates, Rates
from jaxbd.processes.diversity.simulate import draw
from jaxbd.processes.parallel import on_accelerator
from jaxbd.processes.program import Program, trace
from jaxbd.trees.tree import Array, Tree, is_traced

Rate: TypeAlias = ArrayLike | Callable[[Array], Array]
CONDITIONS = ("sampled", "survival", "none")
MOST_NODES = 1 << 20


class DiversityDependentBirthDeath(Distribution):
    """Trees of living species whose rates depend on the number N of species alive at the time.

    Species that leave no tip in the tree count too, and the density sums over their histories
    (Etienne et al. 2012). All axes of the numeric arguments are batch axes.

    Args:
        birth: The speciation rate as N goes to 0, or a JAX function of N.
        death: The extinction rate as N goes to 0, no higher than `birth`; or a function of N.
        capacity: The N at which the two rates are equal. It may be inf. Functions take none.
        age: When the process starts: the root's age for a crown start, the origin for a stem.
        dependence: "linear" in N, with birth stopping at 0; or a "power" of N + 1.
        acts_on: Which rate changes: "birth" falls or "death" rises.
        rho: Chance that a species alive at the present is sampled.
        missing: The known number of living species that the tree lacks, in place of `rho`. The
            density is then that of the tree together with this number.
        start: "crown" (two species at `age`) or "stem" (one).
        condition: "sampled" or "survival" (each starting lineage leaves a tip; with `missing`, a
            living descendant), or "none".
        labelled: Score labelled trees, not oriented ones. The two differ by a constant.
        truncation: The most hidden species to allow for. By default it follows the tree, and
            grows as needed if the arguments are concrete.
        max_nodes: Nodes to reserve for a simulated tree.

    Example:
        >>> tree = Tree.from_branching_times([3.0, 2.7, 2.0])
        >>> process = DiversityDependentBirthDeath(1.0, 0.1, 5.0, age=tree.root_age)
        >>> round(float(process.log_prob(tree)), 3)
        -4.484
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "birth": constraints.nonnegative,
        "death": constraints.nonnegative,
        "capacity": constraints.positive,
        "age": constraints.positive,
        "rho": constraints.unit_interval,
    }
    support = trees
    pytree_data_fields = (*arg_constraints, "_functions")
    pytree_aux_fields = ("dependence", "acts_on", "_settings", "_dtype", "max_nodes")

    def __init__(
        self,
        birth: Rate,
        death: Rate,
        capacity: ArrayLike | None = None,
        *,
        age: ArrayLike,
        dependence: str = "linear",
        acts_on: str = "birth",
        rho: ArrayLike = 1,
        missing: int = 0,
        start: str = "crown",
        condition: str = "sampled",
        labelled: bool = False,
        truncation: int | None = None,
        max_nodes: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        arguments.check_choice("dependence", dependence, DEPENDENCES)
        arguments.check_choice("acts_on", acts_on, ACTS_ON)
        arguments.check_choice("condition", condition, CONDITIONS)
        self.dependence, self.acts_on = dependence, acts_on
        self.max_nodes = None if max_nodes is None else checked_capacity(max_nodes)
        given = {"birth": birth, "death": death, "capacity": capacity, "age": age, "rho": rho}
        numbers = {n: v for n, v in given.items() if v is not None and not callable(v)}
        values = {name: arguments.as_array(name, value) for name, value in numbers.items()}
        for name in given:
            setattr(self, name, values.get(name))
            if name in values and name != "capacity":
                arguments.check_range(name, values[name])
        typed = [numbers[n] for n in ("birth", "death") if hasattr(numbers.get(n), "dtype")]
        self._dtype = jnp.result_type(*typed, float)
        self._settings = Settings.of(start, condition, self.rho, missing, labelled, truncation)
        self._functions: Program | None = None
        if callable(birth) or callable(death):
            self._trace_functions(birth, death)
        else:
            self._check_capacity()
        shapes = {name: value[..., None] for name, value in values.items() if name != "age"}
        shapes |= {"age": self.age, "rho": self.rho}
        super().__init__(arguments.batch_shape(shapes), validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        """The constructor has checked every concrete value, with fuller messages."""

    def _trace_functions(self, birth: Any, death: Any) -> None:
        if self.capacity is not None or (self.dependence, self.acts_on) != ("linear", "birth"):
            raise InputError(
                "capacity, dependence and acts_on describe the ready-made rates. Leave them out "
                "when birth or death is a function."
            )

        def rates(species: Array) -> tuple[Array, ...]:
            found = [rate(species) if callable(rate) else rate for rate in (birth, death)]
            if any(jnp.shape(rate) for rate in found):
                raise InputError(
                    "With a function, each rate must be one number. For a batch, use jax.vmap."
                )
            return tuple(jnp.asarray(rate, self._dtype) for rate in found)

        self._functions = trace(rates, np.zeros((), self._dtype))

    def _check_capacity(self) -> None:
        if self.capacity is None:
            raise InputError(
                "Give a capacity, or birth or death as a function of the species count."
            )
        if not is_traced(self.capacity) and not np.all(self.capacity > 0):
            raise InputError(f"capacity must be positive, but it contains {self.capacity.min():g}.")
        if not is_traced(self.birth, self.death) and np.any(self.death > self.birth):
            raise InputError(
                "death is above birth, so no capacity can balance them. Both are the rates of a "
                "clade that has all of its room: lower death."
            )
        if self.dependence == "power" and not is_traced(self.death) and np.any(self.death == 0):
            raise InputError("A power law never reaches or leaves 0. Give a positive death rate.")

    @property
    def start(self) -> str:
        return "crown" if self._settings.lineages == 2 else "stem"

    @property
    def condition(self) -> str:
        return self._settings.condition

    @property
    def labelled(self) -> bool:
        return self._settings.labelled

    @property
    def missing(self) -> int:
        return self._settings.missing

    @property
    def normalisation(self) -> str:
        return self._settings.normalisation

    def _flat(self, shape: tuple[int, ...]) -> tuple[Rates, Array, Array]:
        """The rates, age and rho of each process, along one axis."""
        dtype, count = jax.dtypes.canonicalize_dtype(self._dtype), math.prod(shape)

        def flat(value: Array) -> Array:
            xp = jnp if is_traced(value) else np
            return xp.broadcast_to(xp.asarray(value, dtype), shape).reshape(count)

        if self._functions is not None:
            rates = jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape)), self._functions)
        else:
            form = self.dependence == "power", self.acts_on == "death"
            rates = CapacityRates(*map(flat, (self.birth, self.death, self.capacity, *form)))
        return rates, flat(self.age), flat(self.rho)

    def log_prob(self, value: Tree) -> jax.Array:
        """The log density of a tree or a batch. Under tracing it is -inf for an impossible tree,
        and also where the truncation would cost more than 1e-6: a fit warns if it comes near."""
        return checked_for_tree(self._score(value, may_grow=True)[0], value)

    def log_prob_and_doubt(self, value: Tree) -> tuple[jax.Array, jax.Array]:
        """`log_prob` as it is under tracing, and a doubt that passes 1 near its limits."""
        return self._score(value, may_grow=False)

    def audit(self, value: Tree) -> str | None:
        """A complaint, if a fit that came here would be near those limits."""
        if np.max(self.log_prob_and_doubt(value)[1]) <= 1:
            return None
        return (
            "The fit reaches rates at which the diversity-dependent density is near its numerical "
            "limits, beyond which it counts as zero. Raise its truncation, or rule out such high "
            "turnover by the priors."
        )

    def _score(self, tree: Tree, *, may_grow: bool) -> tuple[Array, Array]:
        check_extant_only(tree)
        try:
            shape = np.broadcast_shapes(self.batch_shape, tree.shape)
        except ValueError as error:
            raise InputError(
                f"A batch of trees of shape {tree.shape} does not fit processes of shape "
                f"{self.batch_shape}. Give one value for all trees, or one for each."
            ) from error
        return log_density(tree, self.age, self._flat(shape), shape, self._settings, may_grow)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Tree:
        """Trees from the distribution that `log_prob` scores. With `missing`, that many species
        are removed at random from a clade that still has both sides afterwards."""
        if self.missing and self.condition == "none":
            raise InputError("A clade with missing species has survived. Use condition='sampled'.")
        shape = (*sample_shape, *self.batch_shape)
        flat, settings = lax.stop_gradient(self._flat(shape)), self._settings
        simulate = partial(
            _draw, key, flat, settings.missing, settings.lineages, settings.conditioned
        )
        if is_traced(key, flat):
            drawn = simulate(self.max_nodes or TRACED_CAPACITY)
        else:
            drawn = _whole(simulate, math.prod(shape), self.max_nodes or 256)
        return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), drawn)


def _whole(simulate: Callable[[int], Tree], count: int, nodes: int) -> Tree:
    while (drawn := jax.device_get(simulate(nodes))).overflow.any():
        nodes *= 4
        if nodes > MOST_NODES or count * nodes > MAX_BATCH_NODES:
            raise InputError(
                f"{drawn.overflow.sum():,} of {count:,} trees grew past {nodes // 4:,} nodes, "
                "which is too many to simulate. Lower the capacity or the age, or draw fewer."
            )
    if np.isnan(drawn.ages).any():
        raise InputError(
            "No tree could be drawn: a rate is negative or not finite, or hardly any clade meets "
            "the condition. Check the rates, rho and missing, and the unit of time."
        )
    return drawn


@partial(jax.jit, static_argnums=(3, 4, 5))
def _draw(
    key: Array, flat: Any, missing: Array, lineages: int, conditioned: bool, nodes: int
) -> Tree:
    one = partial(draw, lineages=lineages, conditioned=conditioned, nodes=nodes)
    # A vectorised loop runs as long as its largest tree, which only an accelerator makes up for.
    each = one if on_accelerator() else sequential_vmap(one)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(flat[1]), dtype=jnp.uint32))
    return jax.vmap(each, (0, 0, 0, 0, None))(keys, *flat, missing)
