"""The birth-death process with rates that are functions of age, as a NumPyro distribution."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbd.distributions import arguments, smooth_scoring
from jaxbd.distributions.episodic import EpisodicBirthDeath
from jaxbd.distributions.rounding import checked_for_tree
from jaxbd.distributions.scoring import Scoring
from jaxbd.distributions.smooth_scoring import Scored
from jaxbd.errors import InputError
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.processes.fallback import Fallback, traced_fallback
from jaxbd.processes.program import Program, trace
from jaxbd.processes.smooth.covariate import Covariate, covariates_called_at
from jaxbd.processes.smooth.curves import RATES, Process
from jaxbd.processes.smooth.epochs import short_epochs
from jaxbd.trees.tree import Array, Tree, is_traced

Rate: TypeAlias = Callable[[Array], ArrayLike] | ArrayLike

_STAND_IN = 0.5
"""Takes the place of a function in the episodic checks: valid, and neither 0 nor 1."""
MAX_STEPS = 512
MOST_STEPS = 1 << 15
"""Where the host stops adding steps."""
_SIMULATION_AIM, _SIMULATION_LIMIT = 1e-5, 1e-3
"""For a lineage's expected number of events up to any age: the error to aim at, and to refuse."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curve:
    """A rate function whose leaves are the numbers it closes over, so that it can cross `jit`."""

    program: Program
    shape: tuple[int, ...] = field(metadata={"static": True})
    dtype: Any = field(metadata={"static": True})

    def __call__(self, ages: ArrayLike) -> jax.Array:
        """The rates, with the axes of the ages before those of the batch."""
        ages = jnp.asarray(ages, self.dtype)
        return _values_at(self.program, ages.ravel()).reshape(ages.shape + self.shape)


class SmoothBirthDeath(EpisodicBirthDeath):
    """Reconstructed trees of a birth-death process whose rates are any JAX functions of age.

    The log density is integrated to an estimated error of 1e-6, at a cost that does not grow with
    the tree. All keyword arguments of `EpisodicBirthDeath` apply. Kinks and jumps are found, but
    cost time unless they are among the `breaks`.

    Args:
        birth: A function from one age to the rate, or numbers as for `EpisodicBirthDeath`. The
            shape of what it returns is a batch shape.
        death: Likewise.
        sampling: Likewise.
        removal: Likewise, for the chance that serial sampling ends a lineage.
        max_steps: How many steps the integration may add to its fixed ones under tracing, where
            rates that need more give -inf. On the host it adds as many as are needed.

    A rate that was given as a function is one as an attribute too: `process.birth(ages)`.

    Example:
        >>> tree = Tree.from_branching_times([3.0, 2.0, 0.5])
        >>> process = SmoothBirthDeath(lambda age: 0.2 * jnp.exp(0.4 * age), 0.1, age=3.0)
        >>> round(float(process.log_prob(tree)), 3)
        -4.954
    """

    pytree_data_fields = ("_knots",)
    pytree_aux_fields = ("max_steps",)

    def __init__(
        self,
        birth: Rate,
        death: Rate,
        sampling: Rate = 0,
        *,
        age: ArrayLike,
        removal: Rate = 0,
        max_steps: int = MAX_STEPS,
        **episodic: Any,
    ) -> None:
        if not (isinstance(max_steps, int | np.integer) and 1 <= max_steps <= MOST_STEPS):
            raise InputError(f"max_steps must be a whole number from 1 to {MOST_STEPS}.")
        rates: dict[str, Any] = dict(zip(RATES, (birth, death, sampling, removal), strict=True))
        functions = {name: rate for name, rate in rates.items() if callable(rate)}
        outputs = {name: _output(name, function) for name, function in functions.items()}
        for name, output in outputs.items():
            # The function sets the batch shape, and the precision if it has one of its own.
            weak = output.weak_type and not output.shape
            dtype = jnp.result_type(output.dtype, float)
            rates[name] = _STAND_IN if weak else np.full((*output.shape, 1), _STAND_IN, dtype)
        super().__init__(**rates, age=age, **episodic)
        covariates: list[Covariate] = []
        example = np.zeros((), jax.dtypes.canonicalize_dtype(self._dtype))
        for name, function in functions.items():
            program = trace(partial(_flat_values, function, covariates), example)
            setattr(self, name, Curve(program, outputs[name].shape, example.dtype))
        self._knots = _knots(covariates, self.age)
        self.max_steps = int(max_steps)

    def log_prob(self, value: Tree) -> jax.Array:
        """The log density of a tree or a batch; -inf if it is impossible and traced."""
        found = self._integrate(value).value
        if not is_traced(found) and not np.isfinite(found).all():
            self.check_rates()
        return checked_for_tree(jnp.where(jnp.isnan(found), -jnp.inf, found), value)

    def integration_error(self, value: Tree) -> jax.Array:
        """The estimated error of `log_prob`; inf under tracing if `max_steps` was not enough."""
        found = self._integrate(value)
        return jnp.where(jnp.isnan(found.value), jnp.inf, found.error)

    def audit(self, value: Tree) -> str | None:
        """A complaint if these concrete rates are near those that a traced model cannot reach."""
        if np.all(self.log_prob_and_doubt(value)[1] <= 1):
            return None
        return (
            f"The fit came to rates that need most of max_steps={self.max_steps} to integrate, "
            "beyond which the density counts as zero. Raise max_steps, or give the ages of kinks "
            "and jumps as breaks."
        )

    def log_prob_and_doubt(self, value: Tree) -> tuple[jax.Array, jax.Array]:
        """`log_prob` as it is under tracing, and a doubt that passes 1 near its limits."""
        found = self._integrate(value, [self.max_steps])
        beyond = jnp.isnan(found.value)
        return jnp.where(beyond, -jnp.inf, found.value), jnp.where(beyond, 2, 2 * found.spare_used)

    @property
    def _curves(self) -> dict[str, Program]:
        rates = {name: getattr(self, name) for name in RATES}
        return {name: rate.program for name, rate in rates.items() if isinstance(rate, Curve)}

    def _array(self, name: str) -> Array:
        value = getattr(self, name)
        return np.full((*value.shape, 1), _STAND_IN) if isinstance(value, Curve) else value

    def _density(self, tree: Tree) -> partial[Any]:
        scoring = Scoring(tree, super()._parameters(), self._options, self.batch_shape, self._dtype)
        return smooth_scoring.bind(scoring, self._curves, self._picks(), self._knots)

    def _integrate(self, tree: Tree, spares: Sequence[int] | None = None) -> Scored:
        """On the host, with each number of spare steps until one is enough."""
        density = self._density(tree)
        if not is_traced(density.args, density.keywords):
            for spare in (0, *(spares or more_steps(self.max_steps))):
                found = density(fallback=Fallback.VALUE if spare else Fallback.NONE, spare=spare)
                if is_traced(found):
                    break
                if not np.isnan(found.value).any():
                    return found
            else:
                if spares:
                    return found
                self.check_rates()
                raise too_rough()
        return density(fallback=traced_fallback.get(), spare=self.max_steps)

    def _picks(self) -> dict[str, np.ndarray]:
        shapes = {name: shape for name in self._curves if (shape := getattr(self, name).shape)}
        return {name: np.arange(math.prod(s)).reshape(s) for name, s in shapes.items()}

    def check_rates(self) -> None:
        """Raise if a function is seen to give a value that is not allowed."""
        if is_traced(self._curves, self.age):
            return
        dtype = jax.dtypes.canonicalize_dtype(self._dtype)
        ages = np.linspace(0, np.max(self.age) * (1 - 1e-6), 4097, dtype=dtype)
        for name in self._curves:
            if is_traced(values := getattr(self, name)(ages)):
                return
            values = np.moveaxis(np.asarray(values), 0, -1)
            wrong = ~arguments.in_range(name, values) & (ages <= np.expand_dims(self.age, -1))
            if wrong.any():
                at = tuple(np.argwhere(wrong)[0])
                rule = "a probability" if name == "removal" else "a finite rate, zero or more"
                raise InputError(
                    f"{name} must be {rule}, but its function gives "
                    f"{np.broadcast_to(values, wrong.shape)[at]:g} at age {ages[at[-1]]:g}. "
                    "Keep it in range, and any covariate defined, from age 0 to the start."
                )

    def _parameters(self) -> Parameters:
        """An episodic process with epochs so short that the simulators can stand on it."""
        dtype, batch = jax.dtypes.canonicalize_dtype(self._dtype), self.batch_shape

        def flat(value: Array, own_axes: int) -> tuple[Array, int | None]:
            # What the batch shares stays shared, so that its functions are evaluated once.
            if value is None or value.ndim == own_axes:
                return value, None
            rest = value.shape[value.ndim - own_axes :]
            return jnp.broadcast_to(value, batch + rest).reshape(math.prod(batch), *rest), 0

        given = jax.tree.map(lambda a: a.astype(dtype), super()._parameters())._asdict()
        pairs = [flat(value, name not in arguments.PER_PROCESS) for name, value in given.items()]
        values, axes = (Parameters(*side) for side in zip(*pairs, strict=True))
        picks = {name: flat(pick, 0)[0] for name, pick in self._picks().items()}
        process, knots = Process(values, self._curves, picks), self._knots.astype(dtype)
        for count in (2 * steps for steps in more_steps(self.max_steps)):
            fine, error = _short_epochs(process, knots, axes, math.prod(batch), count)
            if is_traced(error) or not np.any(error > _SIMULATION_AIM):
                break
        if not is_traced(error) and not np.all(error <= _SIMULATION_LIMIT):
            self.check_rates()
            raise too_rough()
        fine = fine._replace(
            birth=jnp.where((error <= _SIMULATION_LIMIT)[:, None], fine.birth, jnp.nan)
        )
        return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), fine)


def as_process(distribution: EpisodicBirthDeath) -> tuple[Process, Array]:
    """One episodic or smooth process as functions of age, and the knots of its covariates."""
    if distribution.batch_shape:
        raise InputError(
            f"This takes one process, not a batch of shape {distribution.batch_shape}. Build each "
            "under jax.vmap."
        )
    dtype = jax.dtypes.canonicalize_dtype(distribution._dtype)
    arrays = (
        EpisodicBirthDeath._parameters(distribution),
        getattr(distribution, "_knots", np.zeros(0)),
    )
    parameters, knots = jax.tree.map(lambda a: jnp.asarray(a, dtype), arrays)
    return Process(parameters, getattr(distribution, "_curves", {}), {}), knots


def more_steps(first: int) -> Iterator[int]:
    """What the host tries in turn."""
    while first < MOST_STEPS:
        yield first
        first *= 8
    yield MOST_STEPS


def too_rough() -> InputError:
    return InputError(
        "The rates are too high or too rough to integrate. Check that they and the age are in the "
        "same unit of time, and give the ages of kinks and jumps as breaks."
    )


def _output(name: str, function: Callable[[Array], ArrayLike]) -> Any:
    try:
        return jax.eval_shape(lambda age: jnp.asarray(function(age)), 1.0)
    except InputError:
        raise
    except TypeError as error:
        raise InputError(
            f"{name} must be a function of one age that JAX can trace. Write it with jax.numpy, "
            f"and jnp.where in place of if. It raised: {str(error).splitlines()[0]}"
        ) from error


def _flat_values(function: Callable[..., Any], covariates: list[Covariate], age: Array) -> Array:
    with covariates_called_at(age) as called:
        values = function(age)
    covariates += called
    return jnp.asarray(values, age.dtype).ravel()


def _knots(covariates: list[Covariate], age: Array) -> np.ndarray:
    """The ages at which the covariates have kinks. It raises if one is too short."""
    oldest = np.inf if is_traced(age) else float(np.max(age))
    for covariate in covariates:
        covariate.require(0, 0 if is_traced(age) else oldest)
    knots = np.unique(np.concatenate([[], *(covariate.ages for covariate in covariates)]))
    return knots[(knots > 0) & (knots < oldest)]


@jax.jit
def _values_at(curve: Program, ages: Array) -> Array:
    return jax.vmap(curve)(ages)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _short_epochs(
    process: Process, knots: Array, axes: Parameters, size: int, count: int
) -> tuple[Parameters, Array]:
    one = partial(short_epochs, knots=knots, count=count)
    return jax.vmap(one, [Process(axes, None, 0)], axis_size=size)(process)  # type: ignore[arg-type]
