"""What RevBayes and BEAST share: chains cut off by the clock, and tab-separated logs."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

import jaxbd
from benchmarks.measure import CHAINS, NotRun, Run, cpu_seconds, summarize

LOG, ENDLESS, WARM_UP = "chain.log", 10**9, 0.2


def write_tree(tree: jaxbd.Tree, path: Path) -> None:
    """With no branch of length zero, which RevBayes would read as a sampled ancestor."""
    ages = tree.ages.copy()
    for node in range(len(ages) - 1, 0, -1):
        parent = tree.parents[node]
        ages[parent] = max(ages[parent], ages[node] + 1e-6 * tree.root_age)
    jaxbd.write_trees(replace(tree, ages=ages), path)


def run_chains(
    write: Callable[[Path, int, int], Sequence[str | Path]], columns: list[str], limit: float
) -> Run:
    """`write(folder, seed, iterations)` prepares a chain and gives the command that runs it."""
    chains, seconds = [], 0.0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        setup = cpu_seconds(write(folder, 1, 1), folder)
        for seed in range(1, CHAINS + 1):
            command = write(folder, seed, ENDLESS)
            seconds += cpu_seconds(command, folder, setup + limit / CHAINS) - setup
            chains.append(_read(folder / LOG, columns))
    # Chains on equal time differ in length; thinning to the shortest loses less than cutting.
    length = min(map(len, chains))
    if length < 8:
        raise NotRun(f"it took only {length} draws a chain")
    even = [each[np.linspace(0, len(each) - 1, length).astype(int)] for each in chains]
    return summarize(np.array(even), seconds, setup)


def _read(path: Path, columns: list[str]) -> np.ndarray:
    header, *rows = (line for line in path.read_text().split("\n")[:-1] if line[0] != "#")
    wanted = [header.split("\t").index(name) for name in columns]
    return np.loadtxt(rows[int(WARM_UP * len(rows)) :], delimiter="\t", usecols=wanted, ndmin=2)
