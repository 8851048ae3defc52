"""The models that `jaxbd compare` offers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from jaxbd.models.diversity import PARAMETERS, diversity_model
from jaxbd.models.ready import FAMILIES, ready_model


class Candidate(NamedTuple):
    """A row of the table.

    Attributes:
        build: From `priors`, `rho`, `start`, `condition` and perhaps `covariate` to a NumPyro
            model of a tree, whose density is that of the oriented tree.
        by_default: Whether it takes part unless the models are named.
        caution: What to say if it ranks first.
    """

    build: Callable[..., Callable[[Any], None]]
    description: str
    parameters: tuple[str, ...]
    uses_covariate: bool
    by_default: bool
    caution: str = ""


def _ready(name: str, field: str | None = None) -> Candidate:
    family = FAMILIES[name]
    description = family.formula + (", times a horseshoe field on birth" if field else "")
    build = partial(ready_model, name, field=field)
    return Candidate(build, description, family.parameters, family.uses_covariate, not field)


CANDIDATES = {
    **{name: _ready(name) for name in FAMILIES},
    "diversity": Candidate(
        diversity_model,
        "birth falls linearly with the number of species",
        PARAMETERS,
        uses_covariate=False,
        by_default=False,
        caution="AIC favours diversity dependence too often. Test it with "
        "jaxbd fit --model diversity --bootstrap 199.",
    ),
    "skyline": _ready("constant", "hsmrf"),
    "skyline_linear": _ready("birth_linear", "hsmrf"),
    "skyline_exponential": _ready("birth_exponential", "hsmrf"),
}
