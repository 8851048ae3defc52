"""Priors written as text, such as "gamma(2, 10)": for flags, and for stored results."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special

from jaxbd.errors import InputError
from jaxbd.trees.tree import Array

_FAMILIES = {
    "lognormal": (dist.LogNormal, ("log_mean", "log_sd")),
    "exponential": (dist.Exponential, ("rate",)),
    "gamma": (dist.Gamma, ("shape", "rate")),
    "uniform": (dist.Uniform, ("low", "high")),
    "normal": (partial(dist.TruncatedNormal, low=0.0), ("mean", "sd")),
    "beta": (dist.Beta, ("a", "b")),
}
_FORMS = ", ".join(f"{name}({', '.join(names)})" for name, (_, names) in _FAMILIES.items())


@dataclass(frozen=True)
class Prior:
    """A distribution of a quantity that cannot be negative, or with family "fixed" one value."""

    family: str
    parameters: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> Prior:
        call = re.fullmatch(r"\s*([A-Za-z]+)\s*[(:](.*?)\)?\s*", text)
        family, numbers = (call[1].lower(), call[2]) if call else ("fixed", text)
        try:
            parameters = tuple(float(number) for number in numbers.split(","))
        except ValueError:
            parameters = ()
        names = _FAMILIES[family][1] if family in _FAMILIES else ("value",) * (family == "fixed")
        if not names or len(parameters) != len(names):
            raise InputError(f"{text!r} is not a prior. Give a number, or one of {_FORMS}.")
        for name, value in zip(names, parameters, strict=True):
            in_range = name == "log_mean" or value > 0 or (value == 0 and name in ("low", "value"))
            if not (math.isfinite(value) and in_range):
                raise InputError(f"In the prior {text!r}, {name} cannot be {value:g}.")
        if family == "uniform" and parameters[0] >= parameters[1]:
            raise InputError(f"In the prior {text!r}, low must be less than high.")
        return cls(family, parameters)

    @property
    def is_fixed(self) -> bool:
        return self.family == "fixed"

    @property
    def upper_bound(self) -> float:
        if self.family in ("fixed", "uniform"):
            return self.parameters[-1]
        return 1.0 if self.family == "beta" else math.inf

    def distribution(self) -> dist.Distribution:
        return _FAMILIES[self.family][0](*self.parameters)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        first, last = self.parameters[0], self.parameters[-1]
        match self.family:
            case "lognormal":
                return np.exp(first + last * special.ndtri(levels))
            case "exponential":
                return -np.log1p(-levels) / first
            case "gamma":
                return special.gammaincinv(first, levels) / last
            case "normal":
                return first - last * special.ndtri((1 - levels) * special.ndtr(first / last))
            case "beta":
                return special.betaincinv(first, last, levels)
        return first + (last - first) * levels

    def draw(self, name: str) -> Array:
        """A NumPyro site, unless the value is fixed."""
        return self.parameters[0] if self.is_fixed else numpyro.sample(name, self.distribution())

    def __str__(self) -> str:
        numbers = ", ".join(f"{value:.6g}" for value in self.parameters)
        return numbers if self.is_fixed else f"{self.family}({numbers})"
