"""What variables are called in sentences and on axes."""

from typing import Any

from jaxbd.diagnostics.trajectories import posterior_of

_NAMES = {
    "birth": "birth rate",
    "death": "death rate",
    "sampling": "sampling rate",
    "reproduction_number": "effective reproduction number",
    "uninfectious_rate": "rate of becoming uninfectious",
    "sampling_proportion": "sampling proportion",
    "sampling_odds": "odds of being sampled",
    "mass_extinction": "mass extinction",
}


def long_name(result: Any, name: str) -> str:
    """The variable's own `long_name` attribute, if it has one."""
    posterior = posterior_of(result)
    attrs = posterior[name].attrs if name in posterior else {}
    return str(attrs.get("long_name", _NAMES.get(name, name)))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]
