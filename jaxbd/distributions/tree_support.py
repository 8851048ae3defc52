"""The support of every distribution over trees."""

from typing import Any

import numpy as np
from numpyro.distributions.constraints import Constraint

from jaxbd.trees.tree import Array, Tree, array_module


class _Trees(Constraint):
    event_dim = 0

    def __call__(self, tree: Tree) -> Array:
        xp = array_module(tree)
        ages = xp.asarray(tree.ages)
        return xp.all(xp.isfinite(ages) & (ages >= 0), axis=-1)

    def feasible_like(self, prototype: Any) -> Any:
        return prototype

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, np.ndarray]]]:
        return (), ((), {})


trees = _Trees()
