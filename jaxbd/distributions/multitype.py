"""The multitype birth-death process as a NumPyro distribution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxbd.distributions import multitype_arguments as arguments
from jaxbd.distributions.arguments import as_array, check_choice
from jaxbd.distributions.multitype_scoring import MAX_PIECES, RESERVE, Fitted
from jaxbd.distributions.multitype_simulation import MAX_CAPACITY, sample_trees
from jaxbd.distributions.rounding import checked_for_tree
from jaxbd.distributions.tree_checks import Options
from jaxbd.distributions.tree_support import trees
from jaxbd.errors import InputError
from jaxbd.processes.multitype.rates import Parameters, Rates, growth_rate, survival_forever
from jaxbd.trees.tree import Array, Tree, array_module, is_traced

_NUMBERS = (*Rates._fields, "breaks", "rho", "root", "age")


class MultitypeBirthDeath(Distribution):
    """Trees with states, from lineages whose rates depend on their phase: a Markovian binary tree.

    The first axes of a rate run over the k phases, and a scalar serves all. One more axis runs
    over epochs, youngest first. Only `age` has batch axes.

    Args:
        birth: Shape (k,) if both children inherit the phase. Else (k, k, k): the rate at which
            phase i splits into j and l. Which child is which makes no difference.
        death: Extinction or recovery rate.
        transition: Shape (k, k): the rate from phase i to j along a branch.
        age: When the process starts: the root's age for a crown start, the origin for a stem.
        tips: In place of `age`, for simulation only: grow until there are this many samples.
        rho: Chance that a lineage alive at the present is sampled, by state or by phase.
        root: The state at the start; a weight for each state or phase; "equal"; or "fitzjohn",
            which weighs each phase by its own likelihood.
        sampling: Rate of fossil or serial sampling.
        removal: Chance that serial sampling ends a lineage.
        breaks: Increasing ages between epochs. By default epochs are equal and end at `age`.
        states: The state that each phase shows at a tip. By default each shows its own.
        start: "crown" (a split at `age`) or "stem" (one lineage).
        condition: "none"; "sampled" (each starting lineage leaves a sample); "survival" (each
            leaves an extant tip).
        labelled: Score labelled trees, not oriented ones. The two differ by a constant.
        capacity: Nodes to reserve for a simulated tree. Its population may have 8 times as many
            events.
        pieces: Room for the solution through time, of which a lineage needs about one for each
            event between root and present. By default it follows from the tree.

    Example:
        >>> process = MultitypeBirthDeath.bisse([3, 2], [1, 0.5], [0.5, 0.25], tips=50, root=0)
        >>> int(process.sample(jax.random.key(0)).num_tips), round(float(process.growth_rate()), 2)
        (50, 1.75)
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "birth": constraints.nonnegative,
        "death": constraints.nonnegative,
        "transition": constraints.nonnegative,
    }
    support = trees
    pytree_data_fields = _NUMBERS
    pytree_aux_fields = ("_options", "_dtype", "states", "tips", "capacity", "pieces")

    sampling: Array
    removal: Array

    def __init__(
        self,
        birth: ArrayLike,
        death: ArrayLike,
        transition: ArrayLike,
        *,
        age: ArrayLike | None = None,
        tips: int | None = None,
        rho: ArrayLike = 1,
        root: ArrayLike | str = "equal",
        sampling: ArrayLike = 0,
        removal: ArrayLike = 0,
        breaks: ArrayLike | None = None,
        states: Sequence[int] | None = None,
        start: str = "crown",
        condition: str = "sampled",
        labelled: bool = False,
        capacity: int | None = None,
        pieces: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_choice("start", start, ("crown", "stem"))
        check_choice("condition", condition, ("none", "sampled", "survival"))
        given = {"birth": birth, "death": death, "sampling": sampling, "removal": removal}
        rates = {name: arguments.checked(name, value) for name, value in given.items()}
        rates["transition"] = arguments.without_diagonal(transition)
        self.states = arguments.shown_states(states, phases := len(rates["transition"]))
        for name, value in rates.items():
            setattr(self, name, arguments.by_epoch(name, value, phases))
        self.rho = arguments.by_phase("rho", arguments.checked("rho", rho), self.states)
        self.root: Array = arguments.root_weights(root, self.states)
        self.age = cast(Array, None if age is None else arguments.checked("age", age))
        self.tips, self.capacity, self.pieces = tips, capacity, pieces

        if breaks is not None:
            breaks = as_array("breaks", breaks)
            breaks = arguments.checked("breaks", breaks if breaks.ndim else breaks[None])
        epochs = arguments.count_epochs({name: getattr(self, name) for name in rates}, breaks)
        if not is_traced(self.sampling) and not self.sampling.any():
            self.sampling = self.removal = None
        removes_all = self.removal is None or not (is_traced(removal) or np.any(self.removal < 1))
        lineages = 2 if start == "crown" else 1
        self._options = Options(lineages, condition, bool(labelled), None, None, removes_all)
        self._check_combination(epochs)
        if breaks is None and epochs > 1:
            if np.ndim(self.age):
                raise InputError("With several ages, epochs cannot end at each. Give breaks.")
            breaks = self.age * (np.arange(1, epochs) / epochs)
        self.breaks = np.zeros(0) if breaks is None else breaks
        # The rates set the precision; a Python number has none of its own.
        typed = [a for a in jax.tree.leaves([birth, death, transition]) if hasattr(a, "dtype")]
        self._dtype = jnp.result_type(*typed, float)
        super().__init__(np.shape(self.age), validate_args=validate_args)

    def _check_combination(self, epochs: int) -> None:
        if (self.age is None) == (self.tips is None):
            raise InputError(
                "Give either age, such as tree.root_age, or tips to simulate that many."
            )
        limits = {"tips": MAX_CAPACITY, "capacity": MAX_CAPACITY, "pieces": MAX_PIECES // RESERVE}
        for name, most in limits.items():
            count = getattr(self, name)
            if count is not None and not (
                isinstance(count, int | np.integer) and 2 <= count <= most
            ):
                raise InputError(f"{name}={count!r} must be a whole number from 2 to {most:,}.")
        if self.tips and (epochs > 1 or self.condition != "sampled"):
            raise InputError(
                "A process that stops at a number of tips has no ages until it ends, and always "
                "gives a tree. Leave out epochs and condition, or give age."
            )
        if not is_traced(self.rho) and not self.rho.any():
            if self.sampling is None:
                raise InputError("With rho=0 and sampling=0 nothing is ever sampled. Raise one.")
            if self.condition == "survival":
                raise InputError(
                    "condition='survival' needs extant tips, but rho=0. Use condition='sampled'."
                )

    @classmethod
    def bisse(
        cls, birth: ArrayLike, death: ArrayLike, transition: ArrayLike, **options: Any
    ) -> MultitypeBirthDeath:
        """Two states. `transition` is the rates from 0 to 1 and from 1 to 0, or one for both."""
        rates = as_array("transition", transition)
        if rates.shape[:1] not in ((), (2,)) or rates.ndim > 2:
            raise InputError("bisse takes two transition rates: from 0 to 1, and from 1 to 0.")
        rates = array_module(rates).broadcast_to(rates, (2, *rates.shape[1:]))
        if rates.ndim == 2 and "breaks" not in options and rates.shape[1] == 2:
            raise InputError(
                "bisse takes transition=[q01, q10], not a matrix. If these are two epochs, give "
                "breaks; a matrix goes to MultitypeBirthDeath itself."
            )
        return cls(birth, death, _off_diagonal(rates[:, None]), **options)

    @classmethod
    def musse(
        cls, birth: ArrayLike, death: ArrayLike, transition: ArrayLike, **options: Any
    ) -> MultitypeBirthDeath:
        """As many states as `birth` has rates. `transition` may be one rate for every change."""
        rates = as_array("transition", transition)
        if not rates.ndim:
            rates = _off_diagonal(rates[None, None], (*as_array("birth", birth).shape, 1)[0])
        return cls(birth, death, rates, **options)

    @classmethod
    def classe(
        cls, birth: ArrayLike, death: ArrayLike, transition: ArrayLike, **options: Any
    ) -> MultitypeBirthDeath:
        """`birth[i]` is the rates of i's splits into 00, 01, ..., 11, 12, ...: each pair once."""
        rates, phases = as_array("birth", birth), len(arguments.without_diagonal(transition))
        first, second = np.triu_indices(phases)
        if rates.shape[:2] != (phases, len(first)):
            raise InputError(f"With {phases} states, birth must have shape {phases, len(first)}.")
        pair = np.full((phases, phases), len(first))
        pair[first, second] = np.arange(len(first))
        xp = array_module(rates)
        padded = xp.concatenate([rates, xp.zeros_like(rates[:, :1])], 1)
        return cls(padded[:, pair], death, transition, **options)

    @classmethod
    def hidden(
        cls,
        birth: ArrayLike,
        death: ArrayLike,
        transition: ArrayLike,
        switching: ArrayLike,
        **options: Any,
    ) -> MultitypeBirthDeath:
        """Each of k states in each of h hidden classes. Phase c × k + s is state s in class c.

        Args:
            birth: Shape (h, k); or (h, 1) for rates that do not depend on the state.
            death: Likewise, or a scalar.
            transition: Between states within a class: (k, k).
            switching: Between classes within a state: (h, h), or one rate for every change.
        """
        changes, births = arguments.without_diagonal(transition), as_array("birth", birth)
        deaths, switches = as_array("death", death), as_array("switching", switching)
        classes, states = births.shape[0] if births.ndim else 0, len(changes)
        if not switches.ndim:
            switches = _off_diagonal(switches[None, None], classes)
        shapes = (classes, states), (classes, 1)
        fit = births.shape in shapes and deaths.shape in (*shapes, (), (1, states))
        if not fit or changes.ndim != 2 or switches.shape != (classes, classes):
            raise InputError(
                f"With h hidden classes, birth and death have shape (h, {states}), or (h, 1) if "
                "the state has no effect, and switching is one rate or has shape (h, h)."
            )
        switches = arguments.without_diagonal(switches)
        xp = array_module(births, deaths, changes, switches)
        both = xp.kron(np.eye(classes, dtype=bool), changes)
        both += xp.kron(switches, np.eye(states, dtype=bool))
        births, deaths = (
            array_module(a).broadcast_to(a, shapes[0]).ravel() for a in (births, deaths)
        )
        return cls(births, deaths, both, states=[*range(states)] * classes, **options)

    @classmethod
    def from_matrices(
        cls, d0: ArrayLike, b: ArrayLike, d: ArrayLike, **options: Any
    ) -> MultitypeBirthDeath:
        """A Markovian binary tree by its D₀ (k, k), B (k, k²) and d (k,)."""
        changes, births, deaths = as_array("d0", d0), as_array("b", b), as_array("d", d)
        k = deaths.size
        if (changes.shape, births.shape, deaths.shape) != ((k, k), (k, k * k), (k,)):
            raise InputError("d0, b and d must have shapes (k, k), (k, k * k) and (k,).")
        leaving = births.sum(1) + deaths
        if not is_traced(changes, leaving) and not np.allclose(-changes.sum(1), leaving, 1e-4, 0):
            raise InputError("Each row of d0, b and d together must sum to zero. Correct d0.")
        return cls(births.reshape(k, k, k), deaths, _off_diagonal(changes), **options)

    def validate_args(self, strict: bool = True) -> None:
        """The constructor has checked every concrete value, with fuller messages."""

    @property
    def start(self) -> str:
        return "crown" if self._options.lineages == 2 else "stem"

    @property
    def condition(self) -> str:
        return self._options.condition

    @property
    def normalisation(self) -> str:
        """Beyond a tree's density: this one is also that of its states."""
        return "with states" if max(self.states) else ""

    def _parameters(self) -> Parameters:
        dtype = jax.dtypes.canonicalize_dtype(self._dtype)
        rates = arguments.as_rates(vars(self), len(self.breaks) + 1, dtype)
        root = None if self.root is None else self.root / self.root.sum()
        others = self.breaks, self.rho, root, self.age
        return Parameters(rates, *(a if a is None else a.astype(dtype) for a in others))

    def _is_valid(self) -> Array:
        """Whether the values that the constructor could not see are in range."""
        valid = np.True_
        for name in _NUMBERS:
            if is_traced(value := getattr(self, name)):
                valid &= arguments.in_range(name, value).all()
        return valid

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Tree:
        """Trees with states. Up to the order of sisters, they follow what `log_prob` scores."""
        return sample_trees(self, key, sample_shape)

    def log_prob(self, value: Tree) -> jax.Array:
        """The log density of a tree and its states, or of a batch; -inf if they are impossible."""
        return checked_for_tree(Fitted(self, value).log_density(), value)

    def ancestral_states(self, tree: Tree, *, phases: bool = False) -> jax.Array:
        """The probability of each state, or phase, just before each node, given all the tips."""
        chances = Fitted(self, tree).ancestral_phases()
        if phases:
            return chances
        return chances @ np.eye(max(self.states) + 1, dtype=chances.dtype)[list(self.states)]

    def growth_rate(self) -> jax.Array:
        """ω: the rate at which the mean number of lineages grows in the long run, by epoch."""
        return self._by_epoch(_growth_rates)

    def extinction_probability(self) -> jax.Array:
        """For each phase, the chance that a lineage's descendants ever die out, by epoch."""
        return 1 - self._by_epoch(_survivals)

    def _by_epoch(self, function: Any) -> jax.Array:
        values = jnp.where(self._is_valid(), function(self._parameters().rates), jnp.nan)
        return values.T if len(self.breaks) else values[0]

    def audit(self, value: Tree) -> str | None:
        """Why a compiled density should not be relied on at these rates, if it should not."""
        return Fitted(self, value).complaint()


_growth_rates = jax.jit(jax.vmap(growth_rate))
_survivals = jax.jit(jax.vmap(survival_forever))


def _off_diagonal(rates: Array, size: int | None = None) -> Array:
    """A square matrix of these rates, broadcast, with a zero diagonal."""
    is_diagonal = np.eye(size or len(rates), dtype=bool)[(..., *[None] * (rates.ndim - 2))]
    return array_module(rates).where(is_diagonal, 0, rates)
