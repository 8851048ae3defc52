"""The episodic birth-death process as a NumPyro distribution."""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from jaxbd.distributions import arguments
from jaxbd.distributions.episodic_scoring import score
from jaxbd.distributions.rounding import checked_for_tree
from jaxbd.distributions.scoring import Scoring
from jaxbd.distributions.simulation import sample_trees
from jaxbd.distributions.tree_checks import Options
from jaxbd.distributions.tree_support import trees
from jaxbd.errors import InputError
from jaxbd.processes.episodic.conditions import CONDITIONS, NEED_EXTANT_TIPS
from jaxbd.processes.episodic.parameters import Parameters
from jaxbd.trees.tree import Array, Tree, array_module, is_traced

_OPTIONAL = ("sampling", "mass_extinction", "burst", "mass_sampling")


class EpisodicBirthDeath(Distribution):
    """Reconstructed trees of a birth-death process whose rates are constant within epochs.

    Time is age before the present, and epoch 0 is the youngest. The last axis of a rate runs over
    the n epochs, and that of an event over the n - 1 breaks; scalars broadcast. Leading axes, and
    all axes of `age` and `rho`, are batch axes.

    Args:
        birth: Speciation or transmission rate.
        death: Extinction or recovery rate.
        sampling: Rate of fossil or serial sampling.
        age: When the process starts: the root's age for a crown start, the origin for a stem.
        breaks: Increasing ages between epochs. By default epochs are equal and end at `age`.
        rho: Chance that a lineage alive at the present is sampled.
        removal: Chance that serial sampling ends a lineage.
        mass_extinction: Chance that a lineage dies at a break.
        burst: Chance that a lineage splits at a break.
        mass_sampling: Chance that a lineage is sampled at a break.
        mass_removal: Chance that sampling at a break ends a lineage.
        start: "crown" (two lineages at `age`), "stem" (one), or with `condition="tips"`
            "unknown": one lineage, born at any time since `age` in proportion to the birth rate.
        condition: "none"; "sampled" (each starting lineage leaves a sample); "survival" (each
            leaves an extant tip); "sampled_and_extant" (each leaves a sample, and some tip is
            extant); "tips" (survival, and the number of extant tips).
        labelled: Score labelled trees, not oriented ones. The two differ by a constant.
        diversified_from: The clade's number of species, if the tips were chosen from them to
            span its oldest branchings. It replaces `rho`.
        extant_tips: The number of extant tips to draw, under `condition="tips"` or diversified
            sampling. Scoring takes it from the tree.
        capacity: Nodes to reserve for a simulated tree.

    Example:
        >>> tree = Tree.from_branching_times([3.0, 2.0, 0.5])
        >>> process = EpisodicBirthDeath([0.2, 0.6], 0.1, age=tree.root_age, rho=0.8)
        >>> round(float(process.log_prob(tree)), 3)
        -5.02
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "birth": constraints.nonnegative,
        "death": constraints.nonnegative,
        "sampling": constraints.nonnegative,
        "removal": constraints.unit_interval,
        "breaks": constraints.positive,
        "age": constraints.positive,
        "rho": constraints.unit_interval,
        "mass_extinction": constraints.unit_interval,
        "burst": constraints.unit_interval,
        "mass_sampling": constraints.unit_interval,
        "mass_removal": constraints.unit_interval,
    }
    support = trees
    pytree_aux_fields: ClassVar[tuple[str, ...]] = ("_options", "_absent", "_dtype", "capacity")

    def __init__(
        self,
        birth: ArrayLike,
        death: ArrayLike,
        sampling: ArrayLike = 0,
        *,
        age: ArrayLike,
        breaks: ArrayLike | None = None,
        rho: ArrayLike = 1,
        removal: ArrayLike = 0,
        mass_extinction: ArrayLike = 0,
        burst: ArrayLike = 0,
        mass_sampling: ArrayLike = 0,
        mass_removal: ArrayLike = 0,
        start: str = "crown",
        condition: str = "sampled",
        labelled: bool = False,
        diversified_from: int | None = None,
        extant_tips: int | None = None,
        capacity: int | None = None,
        validate_args: bool | None = None,
    ) -> None:
        arguments.check_choice("start", start, ("crown", "stem", "unknown"))
        arguments.check_choice("condition", condition, CONDITIONS)
        given = {
            "birth": birth,
            "death": death,
            "sampling": sampling,
            "removal": removal,
            "age": age,
            "rho": rho,
            "mass_extinction": mass_extinction,
            "burst": burst,
            "mass_sampling": mass_sampling,
            "mass_removal": mass_removal,
        }
        values = {name: arguments.as_array(name, value) for name, value in given.items()}
        if breaks is not None:
            array = arguments.as_array("breaks", breaks)
            values["breaks"] = array if array.ndim else array[None]
        for name, value in values.items():
            arguments.check_range(name, value)
        epochs = arguments.count_epochs(values)
        if breaks is None:
            values["breaks"] = values["age"][..., None] * (np.arange(1, epochs) / epochs)
        for name, value in values.items():
            setattr(self, name, value)

        def always(name: str, constant: float) -> bool:
            return not is_traced(values[name]) and bool(np.all(values[name] == constant))

        self._absent = tuple(name for name in _OPTIONAL if always(name, 0))
        # The rates set the precision; a Python number has none of its own.
        typed = [rate for rate in (birth, death, sampling) if hasattr(rate, "dtype")]
        self._dtype = jnp.result_type(*typed, float)
        self._options = Options(
            lineages=2 if start == "crown" else 1,
            condition=condition,
            labelled=bool(labelled),
            diversified_from=diversified_from,
            extant_tips=extant_tips,
            removes_all=always("removal", 1),
            unknown_origin=start == "unknown",
        )
        self.capacity = capacity
        self._check_combination(epochs, no_present=always("rho", 0), complete=always("rho", 1))
        super().__init__(arguments.batch_shape(values), validate_args=validate_args)

    def validate_args(self, strict: bool = True) -> None:
        """The constructor has checked every concrete value, with fuller messages."""
        if strict:
            super().validate_args(strict)

    def _check_combination(self, epochs: int, *, no_present: bool, complete: bool) -> None:
        options, present = self._options, set(_OPTIONAL) - set(self._absent)
        if epochs == 1 and (events := sorted(present - {"sampling"})):
            raise InputError(f"{events[0]} acts at breaks, and there is none. Give breaks=[age].")
        if no_present and not present & {"sampling", "mass_sampling"}:
            raise InputError("With rho=0 and sampling=0 nothing is ever sampled. Raise one.")
        if no_present and options.condition in NEED_EXTANT_TIPS:
            raise InputError(
                f"condition={options.condition!r} needs extant tips, but rho=0. "
                "Use condition='sampled'."
            )
        if options.condition == "tips" and "burst" in present:
            raise InputError(
                "The number of tips has no closed form with bursts. Use condition='survival'."
            )
        if options.diversified_from is not None and (present - {"mass_extinction"} or not complete):
            raise InputError(
                "diversified_from describes extant-only trees without bursts, and replaces rho. "
                "Leave rho, sampling, mass_sampling and burst at their defaults."
            )
        if options.unknown_origin and (
            options.condition != "tips" or options.diversified_from or present - {"mass_extinction"}
        ):
            raise InputError(
                "start='unknown' needs condition='tips', and a tree of uniformly sampled extant "
                "tips. Otherwise use start='stem', and give age a prior."
            )
        for name in ("diversified_from", "extant_tips"):
            count = getattr(options, name)
            if count is not None and not (count >= options.lineages and count % 1 == 0):
                raise InputError(f"{name} must be a whole number, at least {options.lineages}.")
        if options.extant_tips and options.condition != "tips" and not options.diversified_from:
            raise InputError("extant_tips applies only with condition='tips' or diversified_from.")

    @property
    def start(self) -> str:
        if self._options.unknown_origin:
            return "unknown"
        return "crown" if self._options.lineages == 2 else "stem"

    @property
    def condition(self) -> str:
        return self._options.condition

    @property
    def labelled(self) -> bool:
        return self._options.labelled

    def _array(self, name: str) -> Array:
        return getattr(self, name)

    def _parameters(self) -> Parameters:
        """The arguments with their last axes at full length; batch axes are left as given."""
        epochs = self.breaks.shape[-1] + 1

        def full(name: str) -> Array | None:
            value = self._array(name)
            if name in self._absent:
                return None
            if name in arguments.PER_PROCESS:
                return value
            shape = (*value.shape[:-1], epochs - (name in arguments.PER_BREAK))
            return array_module(value).broadcast_to(value, shape)

        return Parameters(*map(full, Parameters._fields))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Tree:
        """Trees from exactly the distribution that `log_prob` scores."""
        return sample_trees(self, key, sample_shape)

    def log_prob(self, value: Tree) -> jax.Array:
        """The log density of a tree or a batch; -inf if it is impossible and traced."""
        scoring = Scoring(value, self._parameters(), self._options, self.batch_shape, self._dtype)
        return checked_for_tree(score(scoring), value)
