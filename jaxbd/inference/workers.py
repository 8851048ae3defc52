"""Run one compiled function for many chains: on threads for a CPU, under `vmap` otherwise."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxbd.inference.kernels.loops import unbatched


@cache
def _jitted(function: Callable[..., Any], vectorized: bool) -> Any:
    return jax.jit(jax.vmap(function) if vectorized else function)


def unbatch(batch: Any) -> list[Any]:
    """The members of a batched pytree, on the host."""
    leaves, structure = jax.tree.flatten(jax.device_get(batch))
    return [structure.unflatten(parts) for parts in zip(*leaves, strict=True)]


class Workers:
    """A context in which `map` applies a pure function to each chain's arguments."""

    def __init__(self, *, vectorized: bool | None = None) -> None:
        self.vectorized = jax.default_backend() != "cpu" if vectorized is None else vectorized
        self.compile_seconds, self._width = 0.0, 0
        self._compiled: dict[Any, Any] = {}
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self._pool = ThreadPoolExecutor(cores)

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    @contextmanager
    def tracing(self) -> Iterator[None]:
        """Count the time inside as compilation."""
        began, before = time.process_time(), self.compile_seconds
        yield
        self.compile_seconds = before + time.process_time() - began

    def map(self, function: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The results as NumPy arrays. The calls must have the same shapes."""
        if self.vectorized:
            # A batch that has shrunk is filled up again, which costs less than compiling.
            if not self._width / 4 < len(calls) <= self._width:
                self._width = len(calls)
            filled = [*calls, *[calls[0]] * (self._width - len(calls))]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
            return unbatch(self._compile({function: stacked})[0](*stacked))[: len(calls)]
        (compiled,) = self._compile({function: calls[0]})
        run = _with_precision(lambda args: jax.tree.map(np.asarray, compiled(*args)))
        return list(self._pool.map(run, calls))

    def prepare(self, examples: Mapping[Callable[..., Any], tuple[Any, ...]]) -> None:
        """Compile for calls like these side by side, rather than each when it is first needed."""
        if not self.vectorized:
            self._compile(examples)

    def _compile(self, examples: Mapping[Callable[..., Any], Any]) -> list[Any]:
        start, keys, jobs = time.process_time(), [], {}
        for function, args in examples.items():
            leaves, structure = jax.tree.flatten(args)
            keys.append(key := (function, structure, *map(np.shape, leaves)))
            if key not in self._compiled:
                alone = not self.vectorized and jax.default_backend() == "cpu"
                with unbatched() if alone else nullcontext():
                    lowered = _jitted(function, self.vectorized).lower(*args)
                jobs[key] = self._pool.submit(_with_precision(lowered.compile))
        if jobs:
            self._compiled |= {key: job.result() for key, job in jobs.items()}
            self.compile_seconds += time.process_time() - start
        return [self._compiled[key] for key in keys]


def _with_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Carry the caller's precision, which is set per thread, to a worker."""
    precise = jax.config.jax_enable_x64

    def call(*args: Any) -> Any:
        with jax.enable_x64(precise):
            return function(*args)

    return call
