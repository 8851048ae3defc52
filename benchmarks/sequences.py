"""Trees from sequences, beside BEAST 1.10 with BEAGLE: `python -m benchmarks.sequences`.

Each program runs one chain for the same CPU time, warm-up included. The measure is
the smallest ESS over the parameters, the ages of the clades that every tree has, and the topology.
"""

from __future__ import annotations

import argparse
import resource
import shlex
import tempfile
import time
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import arviz
import jax
import numpy as np

import jaxbd
from benchmarks.baselines.beast_sequences import document
from benchmarks.baselines.programs import write_tree
from benchmarks.cases import SHARED
from benchmarks.measure import cpu_seconds
from jaxbd.formats.calibrations import Calibration
from jaxbd.formats.sample_ages import read_sample_ages
from jaxbd.inference.convergence import scalars
from jaxbd.inference.latent.draws import Clades, as_batch
from jaxbd.inference.latent.joint import Joint
from jaxbd.inference.latent.sampler import TreeSampler
from jaxbd.inference.run import Draws
from jaxbd.inference.workers import Workers
from jaxbd.models.priors import Prior
from jaxbd.models.sequences import SequenceSettings, sequences
from jaxbd.models.settings import Rate, Settings
from jaxbd.trees.frechet import frechet_ess

WARM_UP = 0.25
_OWN = "clock_", "gamma_shape", "frequencies", "exchangeabilities", "tree_log_likelihood"


@dataclass(frozen=True)
class Study:
    alignments: list[jaxbd.Alignment]
    ages: dict[str, float]
    priors: dict[str, Prior]
    clock_rate: Prior
    rho: float
    start: jaxbd.Tree
    """For BEAST; jaxbd builds its own."""
    clades: dict[str, tuple[list[str], float, float]] = field(default_factory=dict)

    def model(self) -> None:
        rates = {n: Rate(p, "constant", (0, 1)) for n, p in self.priors.items() if n != "origin"}
        removal = float("sampling" in rates)
        settings = Settings("diversification", rates, {}, self.rho, removal, "stem", "none")
        evolution = SequenceSettings(
            self.priors["origin"],
            ("exchangeabilities", "frequencies", "gamma_shape"),
            self.clock_rate,
            Prior.parse("exponential(3)"),
            tuple(Calibration(name, *each, "", False) for name, each in self.clades.items()),
        )
        sequences(dict(enumerate(self.alignments)), jaxbd.Taxa(self.ages), settings, evolution)


def study(name: str) -> Study:
    def priors(**texts: str) -> dict[str, Prior]:
        return {name: Prior.parse(text) for name, text in texts.items()}

    if name == "pygo":
        folder = SHARED / "data" / "pygopodidae"
        parts = [jaxbd.read_alignment(path) for path in sorted(folder.glob("*.nex"))]
        genera = {"Aprasia": (8.5, 17), "Delma": (14, 22.5)}
        return Study(
            parts,
            dict.fromkeys(parts[0].names, 0.0),
            priors(birth="lognormal(-2,1.2)", death="exponential(10)", origin="uniform(19.5,35)"),
            Prior.parse("lognormal(-6.9,2.35)"),
            41 / 46,
            jaxbd.read_tree(folder / "pygo_starting_tree.tre"),
            {g: ([n for n in parts[0].names if g in n], *ages) for g, ages in genera.items()},
        )
    folder = SHARED / "data" / "hiv"
    dna = jaxbd.read_alignment(folder / "env_subtA.fas")
    ages = read_sample_ages(folder / "env_subtA_taxa.txt", dna.names)[0]
    rates = priors(birth="lognormal(-1.9,1.2)", death="lognormal(-2.272,0.073)")
    return Study(
        [dna],
        {name: age for name, (age, _) in ages.items()},
        rates | priors(sampling="exponential(1)", origin="normal(29.1,5)"),
        Prior.parse("lognormal(-9.2,2.35)"),
        0.0,
        jaxbd.read_tree(folder / "treedater.tre", extant=False),
    )


def describe(series: dict[str, np.ndarray], clades: Clades, seconds: float) -> tuple[float, str]:
    ages = clades.ages[:, np.flatnonzero(clades.shares == 1)].toarray()
    sizes = {name: float(arviz.ess(np.reshape(each, (1, -1)))) for name, each in series.items()}
    least = {
        min(sizes, key=sizes.__getitem__): min(sizes.values()),
        "ages": min(float(arviz.ess(each[None])) for each in ages.T),
        "topology": frechet_ess(clades.topologies()),
    }
    text = ", ".join(f"{name} {value:.0f}" for name, value in least.items())
    means = ", ".join(f"{n} {series[n].mean():.5g}" for n in ("log_likelihood", "birth", "origin"))
    return min(least.values()) / seconds, f"{seconds:.0f} s; ESS: {text}; means: {means}"


def ours(chosen: Study, limit: float) -> tuple[float, str]:
    with jax.enable_x64(True), Workers() as workers:
        with workers.tracing():
            sampler = TreeSampler(Joint(chosen.model), 1, np.random.default_rng(0), workers)
        began, kept = time.process_time() - workers.compile_seconds, Draws(np.inf)

        def used() -> float:
            return time.process_time() - began - workers.compile_seconds

        sampler.warm_up(sampler.default_warmup, lambda _: None)
        while used() < limit or not kept.iterations:
            kept.add(sampler.draw())
        seconds, (sites, _) = used(), kept.joined()
    series = {
        label.removeprefix("tree_"): draws
        for name, values in sites.items()
        if name in chosen.priors or name.startswith(_OWN)
        for label, draws in scalars(name, values)
    }
    speed, text = describe(series, Clades(*as_batch(sites, "tree")), seconds)
    return speed, f"{text}; {kept.iterations} draws; {workers.compile_seconds:.0f} s of compiling"


def beast(chosen: Study, limit: float, command: list[str]) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_tree(chosen.start, folder / "start.nwk")
        start = (folder / "start.nwk").read_text(), 1.02 * chosen.start.root_age
        (folder / "chain.xml").write_text(document(chosen, *start, 10**9, 500))
        options = [
            "-beagle_SSE",
            "-beagle_threading_off",
            "-threads",
            "0",
            "-seed",
            "1",
            "chain.xml",
        ]
        seconds = cpu_seconds([*command, *options], folder, limit)
        header, *rows = (
            r for r in (folder / "chain.log").read_text().split("\n")[:-1] if r[0] != "#"
        )
        text = (folder / "chain.trees").read_text()
    trees = jaxbd.read_trees(text[: text.rindex(";") + 1] + "\nEnd;", burnin=WARM_UP, extant=False)
    table = np.loadtxt(rows[int(WARM_UP * len(rows)) :])
    series = dict(zip(["log_likelihood", *header.split()[2:]], table.T[1:], strict=True))
    place = {name: at for at, name in enumerate(chosen.ages)}
    taxa = np.array([[[place.get(name, -1) for name in tree.names] for tree in trees]])
    batch = jax.tree.map(lambda a: a[None], jaxbd.Tree.stack(trees))
    speed, text = describe(series, Clades(batch, taxa), seconds)
    return speed, f"{text}; {table[-1, 0]:,.0f} steps"


def larger(times: int) -> str:
    """The HIV model, with so many copies of each sequence that differ at 1% of the sites."""
    chosen, jitter = study("hiv"), np.random.default_rng(0)
    ages = {f"{name}_{copy}": age for name, age in chosen.ages.items() for copy in range(times)}
    states = np.repeat(chosen.alignments[0].states, times, 0)
    changed = jitter.uniform(size=states.shape) < 0.01
    states = np.where(changed, 1 << jitter.integers(4, size=states.shape), states).astype(np.uint8)
    chosen = replace(chosen, ages=ages, alignments=[jaxbd.Alignment(states, tuple(ages))])
    with jax.enable_x64(True), Workers() as workers:
        with workers.tracing():
            sampler = TreeSampler(Joint(chosen.model), 1, jitter, workers)
        sampler._retune([None], 1.0)
        sampler._run(np.ones(1))
        began = time.process_time()
        sampler._run(np.ones(5))
        each = (time.process_time() - began) / 5
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    compiling = f"{workers.compile_seconds:.0f} s of compiling"
    return f"{len(ages)} taxa: {each:.2f} s an iteration, {compiling}, {peak:.1f} GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["pygo", "hiv", "larger"])
    parser.add_argument("--beast", type=shlex.split, help="the command, such as beast-mcmc")
    parser.add_argument("--limit", type=float, default=1800, help="CPU seconds for each program")
    options = parser.parse_args()
    say = partial(print, flush=True)
    for name in options.cases:
        if name == "larger":
            say(larger(10))
            continue
        theirs, text = (None, "not run")
        if options.beast:
            theirs, text = beast(study(name), options.limit, options.beast)
        say(f"{name}, BEAST: {text}")
        speed, text = ours(study(name), options.limit)
        say(f"{name}, jaxbd: {text}" + (f"; {speed / theirs:.1f} times BEAST" if theirs else ""))


if __name__ == "__main__":
    main()
