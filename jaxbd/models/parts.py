"""The pieces that ready-made models share."""

from __future__ import annotations

import numpyro
import numpyro.distributions as dist

from jaxbd.models.settings import Event, Rate, Settings
from jaxbd.priors.events import mass_extinctions
from jaxbd.priors.fields import gmrf, hsmrf
from jaxbd.trees.tree import Array, Tree


def draw_rate(name: str, rate: Rate, start: dist.Distribution | None = None) -> Array:
    """One value for each of the rate's epochs, or a scalar if it is constant."""
    if rate.prior == "constant":
        return rate.start.draw(name)
    field = {"hsmrf": hsmrf, "gmrf": gmrf}[rate.prior]
    return field(
        name,
        len(rate.edges) - 1,
        start=rate.start.distribution() if start is None else start,
        expected_shifts=rate.expected_shifts,
        order=rate.order,
        reversion=rate.reversion,
        widths=rate.widths,
    )


def draw_events(name: str, event: Event) -> Array:
    """One probability for each of the event's breaks."""
    size = event.size.distribution()
    return mass_extinctions(name, len(event.breaks), expected=event.expected, size=size)


def draw_age(tree: Tree, settings: Settings) -> Array:
    """When the process starts."""
    if settings.start == "crown":
        return tree.root_age
    if settings.stem_length is None:
        return tree.origin
    origin = tree.root_age + settings.stem_length.draw("stem_length")
    return origin if settings.stem_length.is_fixed else numpyro.deterministic("origin", origin)
