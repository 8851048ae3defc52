"""Aligned DNA sequences as an array."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxbd.errors import InputError
from jaxbd.trees.tree import Array, is_traced

LETTERS = "?ACMGRSVTWYHKDBN"
"""The IUPAC code of each set of bases, with A, C, G and T as the bits 1, 2, 4 and 8."""
ANY = 15
_CODES = np.zeros(256, np.uint8)
for _letter, _code in {
    **{c: i for i, c in enumerate(LETTERS)},
    **dict.fromkeys("?-X", ANY),
}.items():
    _CODES[[ord(_letter), ord(_letter.lower())]] = _code
_CODES[[ord("U"), ord("u")]] = _CODES[ord("T")]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """DNA sequences of equal length, or a batch of such alignments. It is a JAX pytree.

    Attributes:
        states: For each sequence and site, the bases that it may be: the sum of A = 1, C = 2,
            G = 4 and T = 8. A gap allows all four.
        names: Of the sequences. Without them, rows follow the samples in a tree's order of nodes.
        charsets: The named sets of sites of a NEXUS file, as (name, sites from 0).
    """

    states: Array
    names: tuple[str, ...] | None = field(default=None, metadata={"static": True})
    charsets: tuple[tuple[str, tuple[int, ...]], ...] = field(default=(), metadata={"static": True})

    @classmethod
    def from_sequences(cls, sequences: Mapping[str, str]) -> Alignment:
        """From each name's letters: IUPAC codes in either case, with `-` and `?` for unknown."""
        if not sequences or not any(sequences.values()):
            raise InputError("The alignment is empty. Give two or more sequences.")
        lengths = [len(text) for text in sequences.values()]
        usual, rows = sorted(lengths)[len(lengths) // 2], []
        for name, text in sequences.items():
            rows.append(_CODES[np.frombuffer(text.encode("ascii", "replace"), np.uint8)])
            if not rows[-1].all():
                site = int(rows[-1].argmin())
            else:
                site = -1 if text.isascii() else next(i for i, c in enumerate(text) if c > "\x7f")
            if site >= 0:
                raise InputError(
                    f"{name!r} has {text[site]!r} at site {site + 1}, which is not a base or an "
                    "IUPAC code. Only DNA and RNA are supported; write '?' for unknown."
                )
            if len(text) != usual:
                raise InputError(
                    f"{name!r} has {len(text)} sites, and others have {usual}. Align the "
                    "sequences first."
                )
        return cls(np.array(rows), tuple(sequences))

    def sequences(self) -> dict[str, str]:
        """Each name's letters, with N for gaps. Rows without names are t1, t2 and so on."""
        if self.shape or is_traced(self):
            raise InputError("Only one alignment, outside jit, can be turned into letters.")
        letters = np.frombuffer(LETTERS.encode(), np.uint8)[np.asarray(self.states)]
        names = self.names or [f"t{row + 1}" for row in range(len(letters))]
        return {name: row.tobytes().decode() for name, row in zip(names, letters, strict=True)}

    def __getitem__(self, sites: Any) -> Alignment:
        """Some of the sites, as in `alignment[2::3]` for the third codon positions."""
        chosen = np.atleast_1d(np.arange(self.num_sites)[_as_index(sites)])
        return replace(self, states=self.states[..., chosen], charsets=())

    __iter__ = None

    @property
    def num_sites(self) -> int:
        return self.states.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape: `()` for one alignment."""
        return tuple(self.states.shape[:-2])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        # ArviZ stores an observation as one array of its shape; the length stands for it.
        return np.full(self.shape, self.num_sites, dtype)

    def __repr__(self) -> str:
        if np.ndim(self.states) < 2:
            return f"Alignment(states={self.states!r})"
        batch = f", batch of shape {self.shape}" if self.shape else ""
        return f"Alignment({self.states.shape[-2]} sequences, {self.num_sites} sites{batch})"


def _as_index(sites: Any) -> Any:
    return list(sites) if isinstance(sites, tuple) else sites
