"""Everything that defines a ready-made model besides its tree, and its stored form."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from jaxbd.errors import InputError
from jaxbd.models.priors import Prior

SETTINGS_VERSION = 1
FIELDS = ("hsmrf", "gmrf", "constant")


@dataclass(frozen=True)
class Rate:
    """The prior on one rate through time.

    Attributes:
        start: The prior on its value in the youngest epoch.
        prior: One of `FIELDS`.
        edges: The bounds of its epochs, from 0 to the oldest age at which it applies.
        widths: The epochs' lengths, where the prior is to allow for their being unequal.
    """

    start: Prior
    prior: str
    edges: tuple[float, ...]
    expected_shifts: float = math.log(2)
    order: int = 1
    reversion: float = 0.0
    widths: tuple[float, ...] | None = None

    @property
    def breaks(self) -> np.ndarray:
        return np.array(self.edges[1:-1])


@dataclass(frozen=True)
class Event:
    """The prior on mass extinctions or bursts: their expected number, their size and their ages."""

    expected: float
    size: Prior
    breaks: tuple[float, ...]


@dataclass(frozen=True)
class Settings:
    """Attributes not named here are those of `EpisodicBirthDeath`.

    Attributes:
        model: "diversification" or "epidemic".
        stem_length: The prior on the time from the origin to the root. Without it, a stem start is
            at the tree's own origin.
        sampling_since: The age before which an epidemic is not sampled, if there is one.
    """

    model: str
    rates: dict[str, Rate]
    events: dict[str, Event] = field(default_factory=dict)
    rho: float = 1.0
    removal: float = 0.0
    start: str = "crown"
    condition: str = "sampled"
    diversified_from: int | None = None
    stem_length: Prior | None = None
    sampling_since: float | None = None

    def to_json(self) -> str:
        return json.dumps({"version": SETTINGS_VERSION, **asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> Settings:
        def build(stored: dict[str, Any]) -> Any:
            stored = {k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()}
            for key, kind in (("family", Prior), ("edges", Rate), ("expected", Event)):
                if key in stored:
                    return kind(**stored)
            return stored

        try:
            stored = json.loads(text, object_hook=build)
            if stored.pop("version") <= SETTINGS_VERSION:
                return cls(**stored)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(
                f"The result's settings cannot be read ({error}). Upgrade jaxbd, or fit again."
            ) from error
        raise InputError("The result's settings are from a newer jaxbd. Upgrade it.")
