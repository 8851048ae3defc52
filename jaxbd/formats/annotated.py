"""Write a summary tree as NEXUS, with the node annotations that FigTree and ggtree read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxbd.formats.write import nexus_text


class Clade(NamedTuple):
    """`taxa` are places in the list of taxa, and `length` is NaN if it is unknown."""

    taxa: np.ndarray
    length: float
    annotations: Mapping[str, float | tuple[float, float]]


def nest(clades: Sequence[np.ndarray]) -> list[int]:
    """Each one's parent, for compatible clades sorted from the root down to the tips."""
    innermost, parents = np.full(len(clades[0]), -1), []
    for place, taxa in enumerate(clades):
        parents.append(int(innermost[taxa[0]]))
        innermost[taxa] = place
    return parents


def annotated_nexus(name: str, clades: Sequence[Clade], taxa: Sequence[str], rooted: bool) -> str:
    """`clades` are sorted as for `nest`."""
    children: list[list[str]] = [[] for _ in clades]
    parents = nest([clade.taxa for clade in clades])
    for place in reversed(range(len(clades))):
        clade, below = clades[place], children.pop()
        text = f"({','.join(below)})" if below else str(clade.taxa[0] + 1)
        if clade.annotations:
            pairs = (f"{key}={_number(value)}" for key, value in clade.annotations.items())
            text += f"[&{','.join(pairs)}]"
        if place:
            children[parents[place]].append(text + f":{clade.length!r}" * (clade.length >= 0))
    return nexus_text({name: f"{text};\n"}, taxa, rooted=rooted)


def _number(value: float | tuple[float, float]) -> str:
    return f"{{{value[0]:.6g},{value[1]:.6g}}}" if isinstance(value, tuple) else f"{value:.6g}"
