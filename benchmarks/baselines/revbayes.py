"""RevBayes, with the moves and weights of Magee et al. (2020) plus `mvHSRFIntervalSwap`.

A case with mass extinctions gets those of Magee (2021), who moves each increment on its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.baselines.programs import LOG, run_chains, write_tree
from benchmarks.cases import ZETA, Case
from benchmarks.measure import Run
from jaxbd.models.priors import Prior

_FAMILIES = {"lognormal": "dnLognormal", "exponential": "dnExponential", "gamma": "dnGamma"}


def run(case: Case, limit: float, program: Path) -> Run:
    def write(folder: Path, seed: int, iterations: int) -> list[str | Path]:
        write_tree(case.tree, folder / "tree.nwk")
        (folder / "chain.Rev").write_text("\n".join(_script(case, seed, iterations)) + "\n")
        return [program, "chain.Rev"]

    epochs = range(1, case.epochs + 1)
    columns = [f"{name}[{i}]" for name in case.fields for i in epochs] + list(case.constants)
    return run_chains(write, columns, limit)


def _script(case: Case, seed: int, iterations: int) -> Iterator[str]:
    yield f"seed({seed})"
    yield 'observed <- readTrees("tree.nwk")[1]'
    yield "moves = VectorMoves()"
    yield f"for (i in 1:{case.epochs - 1}) breaks[i] <- abs(i * observed.rootAge() / {case.epochs})"
    for name, prior in case.constants.items():
        yield f"{name} ~ {_distribution(prior)}"
        # A draw from the vague prior on HIV's sampling rate would start far off.
        yield f"{name}.setValue({min(_median(prior), 0.1)})"
        yield _move("ScaleBactrian", name, 2)
    for name, prior in case.fields.items():
        yield from _field(name, prior, case.epochs - 1)
    yield from _single_site_moves(case) if case.mass_extinctions else _slice_moves(case)
    yield f"tree ~ {_process(case)}"
    yield "tree.clamp(observed)"
    yield "monitors = VectorMonitors()"
    logged = ", ".join([*case.fields, *case.constants])
    yield f'monitors.append(mnFile({logged}, filename="{LOG}", printgen=1))'
    yield "chain = mcmc(model(tree), monitors, moves)"
    tuning = 10 if case.mass_extinctions else 100
    yield f"chain.run(generations={iterations}, tuningInterval={tuning})"
    yield "q()"


def _distribution(prior: Prior) -> str:
    return f"{_FAMILIES[prior.family]}({', '.join(map(str, prior.parameters))})"


def _median(prior: Prior) -> float:
    return float(prior.quantiles(np.array(0.5)))


def _move(kind: str, arguments: str, weight: int) -> str:
    return f"moves.append(mv{kind}({arguments}, weight={weight}))"


def _joint_move(kind: str, weight: int, *members: str) -> Iterator[str]:
    yield f"joint = mv{kind}(weight={weight})"
    yield from (f"joint.addVariable({member})" for member in members)
    yield "moves.append(joint)"


def _field(name: str, start: Prior, increments: int) -> Iterator[str]:
    yield f"{name}_start ~ {_distribution(start)}"
    yield f"{name}_start.setValue({_median(start)})"
    yield f"{name}_global ~ dnHalfCauchy(0, 1)"
    yield f"for (i in 1:{increments}) {{"
    yield f"{name}_local[i] ~ dnHalfCauchy(0, 1)"
    yield f"{name}_step[i] ~ dnNormal(0, {name}_local[i] * {name}_global * {ZETA})"
    yield f"{name}_step[i].setValue(rnormal(1, 0, 0.03)[1])"
    yield "}"
    options = "initialValueIsLogScale=FALSE, order=1"
    yield f"{name} := fnassembleContinuousMRF({name}_start, {name}_step, {options})"
    yield _move("HSRFIntervalSwap", f"{name}_step, {name}_local", 5)


def _slice_moves(case: Case) -> Iterator[str]:
    for name in case.fields:
        yield _move("ScaleBactrian", f"{name}_start", 2)
        yield _move("EllipticalSliceSamplingSimple", f"{name}_step, tune=FALSE", 5)
        yield _move("HSRFHyperpriorsGibbs", f"{name}_global, {name}_local, {name}_step, {ZETA}", 5)


def _single_site_moves(case: Case) -> Iterator[str]:
    breaks = case.epochs - 1
    yield from _joint_move("AVMVN", 50, *(f"{name}_start" for name in case.fields))
    yield from _joint_move("UpDownScale", 5, "birth_start, TRUE", "death_start, TRUE")
    against = "birth_start, FALSE", "death_start, FALSE", "birth_step, TRUE", "death_step, TRUE"
    yield from _joint_move("UpDownScale", 10, *against)
    for name in case.fields:
        for kind in ("ScaleBactrian", "MirrorMultiplier", "RandomDive"):
            yield _move(kind, f"{name}_start", 5)
        yield _move("ScaleBactrian", f"{name}_global", 5)
        yield _move("ShrinkExpand", f"{name}_step, sd={name}_global", 10)
    yield f"for (i in 1:{breaks}) {{"
    for name in case.fields:
        yield _move("ScaleBactrian", f"{name}_local[i]", 5)
        yield _move("SlideBactrian", f"{name}_step[i]", 5)
    yield from _joint_move("UpDownSlide", 5, "birth_step[i], TRUE", "death_step[i], TRUE")
    none = f"Probability({1 - case.mass_extinctions / breaks})"
    yield f"killed[i] ~ dnReversibleJumpMixture(0.0, dnBeta(18.0, 2.0), {none})"
    yield _move("RJSwitch", "killed[i]", 3)
    yield _move("SlideBactrian", "killed[i]", 3)
    yield "}"
    yield _move("VectorElementSwap", "killed, neighborsOnly=TRUE", case.epochs)


def _process(case: Case) -> str:
    common = 'rootAge=observed.rootAge(), condition="time", taxa=observed.taxa()'
    if "sampling" not in case.fields | case.constants:
        rates = f"lambdaRates=birth, lambdaTimes=breaks, muRates=death, rho={case.rho}"
        return f"dnEpisodicBirthDeath({rates}, {common}, initialTree=observed)"
    rates = f"lambda=birth, mu=death, phi=sampling, r={case.removal}, Phi={case.rho}"
    killed = "Mu=killed, " if case.mass_extinctions else ""
    return f"dnBDSTP({rates}, {killed}timeline=breaks, {common}, initialTree=observed)"
