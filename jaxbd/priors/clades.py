"""Node calibrations and monophyly constraints."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxbd.errors import InputError
from jaxbd.formats.text import listing
from jaxbd.trees.genealogy import common_ancestors, from_tree, sample_names
from jaxbd.trees.tree import Tree, is_traced

KEY = "jaxbd_clade"


class Constraint(NamedTuple):
    """What a clade rules out. The sampler keeps its node within the bounds, and starts there."""

    name: str
    members: np.ndarray
    monophyletic: bool
    youngest: float
    oldest: float


def clade(
    name: str,
    tree: Tree,
    taxa: Iterable[str],
    *,
    age: dist.Distribution | None = None,
    monophyletic: bool = True,
) -> jax.Array:
    """The age of the last common ancestor of some samples, with a calibration or a constraint.

    Call it inside a NumPyro model. The age is recorded as the site `name`.

    Args:
        name: The name of the age in the result.
        tree: One tree with names, usually latent.
        taxa: The names of two or more of its samples.
        age: A density that multiplies the tree's, such as `dist.Uniform(8.5, 17)`.
        monophyletic: Whether the ancestor may have no other descendants.
    """
    where, wanted = f"clade({name!r})", set() if isinstance(taxa, str) else set(taxa)
    names = sample_names(tree) if isinstance(tree, Tree) else None
    if names is None:
        raise InputError(f"{where} needs a tree with names.")
    if not names:
        # The sampler is only looking for the model's alignments, to learn the names.
        return tree.root_age
    if unknown := sorted(wanted - set(names)):
        raise InputError(f"{where}: there is no sample named {listing(unknown)}. Check the names.")
    if len(wanted) < 2:
        raise InputError(f"{where} needs a list of two or more names.")
    if age is not None and not (isinstance(age, dist.Distribution) and not age.shape()):
        raise InputError(f"{where}: age must be one distribution, such as dist.Uniform(8, 17).")
    members, genealogy = np.array([n in wanted for n in names]), from_tree(tree, len(names))[0]
    (slot,), (closed,) = common_ancestors(genealogy, members[None])
    found, allowed, weight = genealogy.ages[slot], closed | (not monophyletic), 0.0
    if age is not None:
        inside = age.support(found)
        weight = age.log_prob(jnp.where(inside, found, age.support.feasible_like(found)))
        allowed &= inside
    bounds = _bound(age, "lower_bound", 0.0), _bound(age, "upper_bound", np.inf)
    numpyro.sample(
        f"{name}_constraint",
        dist.Unit(jnp.where(allowed, weight, -jnp.inf)),
        obs=np.empty(0),
        infer={"is_auxiliary": True, KEY: Constraint(name, members, monophyletic, *bounds)},
    )
    return numpyro.deterministic(name, found)


def _bound(age: dist.Distribution | None, side: str, otherwise: float) -> float:
    support = getattr(age, "support", None)
    bound = getattr(getattr(support, "base_constraint", support), side, otherwise)
    return otherwise if is_traced(bound) else max(float(bound), 0.0)
