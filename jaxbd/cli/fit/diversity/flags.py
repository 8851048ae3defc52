"""The flags and files of `jaxbd fit --model diversity`."""

from dataclasses import dataclass

OUTPUTS: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class DiversityFlags:
    """These join the flags that every analysis has."""
