"""The published analyses, through the command's own flags. docs/published.md lists the output."""

from dataclasses import replace

import numpy as np
import pytest

from jaxbd import check
from jaxbd.cli.fit.flags import Flags
from jaxbd.cli.fit.run import fit
from jaxbd.diagnostics.changes import change_between, find_changes
from jaxbd.diagnostics.diversity import predict_diversity
from jaxbd.diagnostics.events import event_between, event_series
from jaxbd.diagnostics.pooling import split_pooled
from jaxbd.diagnostics.stored import stored_model, stored_settings
from jaxbd.diagnostics.trajectories import trajectory
from jaxbd.report.verdict import verdict

CROCODYLOMORPHS = (
    "calsoy_as_gonio",
    "gavia_mol_minus_thoracosaurs",
    "gavia_molecular",
    "stolokro_as_basal_neo",
    "thalatto_as_basal_crocodyliformes",
    "thalatto_in_longirostrine_clade",
)
K_PG = (68, 68.5)
"""Holds one break: the 28th of 99, at 68.18 Ma."""


@pytest.fixture
def run(shared):
    def converged_fit(path, **flags):
        result = fit(Flags(shared / "data" / path, quiet=True, **flags))
        attrs = result["posterior"].attrs
        print("", attrs["command"], *verdict(result), f"{attrs['cpu_seconds']:.0f} s", sep="\n")
        assert attrs["converged"]
        return result

    return converged_fit


@pytest.fixture
def crocodylomorphs(run):
    def fit_tree(name=CROCODYLOMORPHS[0], **flags):
        thesis = {"rho": "25", "condition": "none", "mass_extinctions": 0.5}
        return run(f"crocodylomorphs/{name}.equal.tre", **thesis | flags)

    return fit_tree


def medians(result, name):
    return np.median(trajectory(result, name).draws, axis=0)


def test_pygopodidae_with_default_priors(run):
    (change,) = find_changes(run("pygopodidae/pygopodidae.tre", rho="0.8913")).clear
    assert change.direction == "fall"
    assert 2 < change.age < 12


@pytest.mark.parametrize(("prior", "fold"), [("hsmrf", 3.43), ("gmrf", 2.41)])
def test_pygopodidae_with_the_papers_priors(run, prior, fold):
    paper = {"rho": "46", "death": "exponential(10)", "condition": "none", "window": ["2,12"]}
    result = run("pygopodidae/pygopodidae.tre", prior=[prior], **paper)
    change = change_between(result, (2, 12))
    assert change.direction == "fall"
    assert change.fold_interval[0] < fold < change.fold_interval[1]
    points = np.quantile(trajectory(result, "birth").draws[:, [0, 55]], [0.05, 0.5, 0.95], axis=0).T
    print("5, 50 and 95% in epochs 0 and 55:", points.round(3).tolist())
    if prior == "hsmrf":
        assert change.support.two_ln > 6
        np.testing.assert_allclose(points, [[0.017, 0.038, 0.078], [0.10, 0.17, 0.31]], rtol=0.15)


@pytest.mark.parametrize(
    ("path", "rho"), [("squamates_3951.nwk", "0.49"), ("fish_tree_of_life_treepl.nwk", "0.37")]
)
def test_large_trees_converge(run, path, rho):
    assert run(f"wild/{path}", rho=rho)["posterior"].attrs["max_rhat"] < 1.01


@pytest.mark.parametrize("expected", [0.5, 0.1, 1.0, 2.0, 5.0])
@pytest.mark.parametrize("name", CROCODYLOMORPHS)
def test_crocodylomorphs_had_a_mass_extinction_at_68_ma(crocodylomorphs, name, expected):
    result = crocodylomorphs(name, mass_extinctions=expected)
    event = event_between(result, K_PG)
    assert event.support.two_ln > 10
    assert event.support.bound != "<"
    if (name, expected) != (CROCODYLOMORPHS[0], 0.5):
        return
    print({name: str(rate.start) for name, rate in stored_settings(result).rates.items()})
    birth, death, sampling = (medians(result, name) for name in ("birth", "death", "sampling"))
    print(
        "At 0, 25 and 100 Ma:", *(rate[[0, 10, 41]].round(4) for rate in (birth, death, sampling))
    )
    print("K-Pg probability:", event.support.posterior_probability)
    print("Speciation from 25 Ma:", change_between(result, (0, 25)))
    assert birth[0] < min(birth[10], death[0])
    diversity = predict_diversity(result)
    low, high = np.quantile(diversity.fossils, [0.05, 0.95], axis=0)
    inside = (low <= diversity.observed_fossils) & (diversity.observed_fossils <= high)
    print("Bins with fossils as predicted:", inside.sum())
    print(
        "Species at 70 and 65 Ma:",
        np.interp([70, 65], diversity.ages, np.median(diversity.species, 0)),
    )
    assert inside.mean() >= 0.9


def test_crocodylomorph_checks_flag_the_lack_of_sampled_ancestors(crocodylomorphs):
    result = crocodylomorphs()
    model, (tree, settings) = stored_model(result)
    checked = check(
        result, model, tree, replace(settings, condition="sampled_and_extant"), draws=300
    )
    p_values = checked["predictive_checks"]["p_value"].sel(site="tree").to_pandas()
    print(p_values.round(3))
    assert p_values["num_ancestors"] < 0.025


def test_variant_with_extant_tips_alone_shows_no_mass_extinction(crocodylomorphs):
    result = crocodylomorphs(keep="extant")
    breaks = event_series(result)["mass_extinction"].each_break()
    assert max(each.support.two_ln for each in breaks) < 6
    assert not find_changes(result).clear


def test_variant_with_fossils_alone_shows_it(crocodylomorphs):
    result = crocodylomorphs(keep="fossils", rho=None)
    assert event_between(result, K_PG).support.two_ln > 10


def test_variant_with_every_fossil_a_tip_shows_it(crocodylomorphs):
    result = crocodylomorphs(removal=1.0)
    print("At 100 Ma:", [medians(result, name)[41] for name in ("birth", "death", "sampling")])
    assert event_between(result, K_PG).support.two_ln > 10


def test_variant_with_fossil_ages_drawn_from_their_ranges(crocodylomorphs, shared):
    ranges = shared / "data" / "crocodylomorphs" / "crocs_taxa_range_Wilberg.tsv"
    result = crocodylomorphs(fossil_ranges=ranges, trees=3, window=["60,72"])
    print([str(event_between(each, (60, 72)).support) for each in split_pooled(result)])
    assert event_between(result, (60, 72)).support.two_ln > 2


@pytest.mark.parametrize("prior", ["hsmrf", "gmrf"])
def test_hiv_rose_and_fell_in_the_1990s(run, prior):
    result = run(
        "hiv/treedater.tre",
        epidemic=True,
        prior=[prior],
        uninfectious_rate="lognormal(-2.272,0.073)",
        sampling_proportion="beta(1,19)",
        window=["1992,1994.5", "1999,2001"],
    )
    changes = find_changes(result, "reproduction_number").clear
    rise = next(change for change in changes if change.direction == "rise")
    fall = next(change for change in reversed(changes) if change.direction == "fall")
    assert 1990 <= 2011 - rise.age < 2011 - fall.age <= 2002
    number = trajectory(result, "reproduction_number")
    years = np.array([1985, 1995, 1997, 1999, 2005])
    print(years, np.median(number.draws[:, number.epoch_at(2011 - years)], axis=0).round(2))


def test_hiv_in_the_papers_own_parameters(run):
    result = run(
        "hiv/treedater.tre",
        removal=1.0,
        condition="none",
        prior=["death=constant,sampling=constant"],
        birth="lognormal(-1.862,1.17481)",
        death="lognormal(-2.272,0.073)",
        sampling="lognormal(-2.04,1.17481)",
        window=["16.5,19", "10,12"],
    )
    rise, fall = change_between(result, (16.5, 19)), change_between(result, (10, 12))
    assert (rise.direction, fall.direction) == ("rise", "fall")
    birth, death, sampling = (trajectory(result, name) for name in ("birth", "death", "sampling"))
    number = (birth.draws / (death.draws + sampling.draws))[:, slice(*birth.epoch_at([12, 16.5]))]
    print("Re from 1994.5 to 1999:", np.quantile(number.mean(axis=1), [0.05, 0.5, 0.95]).round(2))
