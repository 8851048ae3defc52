import io
from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from jaxbd import EpisodicBirthDeath, InputError, Tree, check, plot_checks, simulate_complete
from jaxbd.diagnostics import replicates
from jaxbd.diagnostics.predictive import _before_mass_extinction
from jaxbd.inference.result import FORMAT_VERSION, from_groups, groups, load, save, tree_variables
from jaxbd.report.predictive import checks_table, findings, section

DRAWS = 500
# Five tips, whose branchings all lie near the root.
EARLY = Tree.from_branching_times([2.0, 1.99, 1.98, 1.97])


def result_with(tree, **draws):
    posterior = {name: (("chain", "draw"), np.reshape(v, (2, -1))) for name, v in draws.items()}
    return from_groups(
        {
            "posterior": xr.Dataset(posterior, attrs={"format_version": FORMAT_VERSION}),
            "observed_data": xr.Dataset(tree_variables("tree", tree)),
        }
    )


def yule(tree):
    birth = numpyro.sample("birth", dist.Exponential(1.0))
    numpyro.sample("tree", EpisodicBirthDeath(birth, 0, age=tree.root_age), obs=tree)


def site_of(result):
    return groups(result)["predictive_checks"].sel(site="tree").squeeze("observation")


BIRTHS = [0.5, 1.0]
FITTED = result_with(EARLY, birth=BIRTHS)


@pytest.fixture(scope="module")
def checked():
    return check(FITTED, yule, EARLY, draws=DRAWS)


def tips_p_value(birth):
    """Two Yule lineages leave a negative binomial number of tips."""
    extra = stats.nbinom(2, np.exp(-2 * birth))
    return extra.cdf(2) + extra.pmf(3) / 2


def test_p_values_and_lineages_follow_the_posterior(checked):
    site = site_of(checked)
    expected = np.mean([tips_p_value(birth) for birth in BIRTHS])
    assert abs(site["p_value"].sel(statistic="num_tips") - expected) < 3 * 0.5 / np.sqrt(DRAWS)
    for birth, counts in zip(BIRTHS, np.split(site["simulated_lineages"].values, 2), strict=True):
        error = counts.mean(0) - 2 * np.exp(birth * (2 - site["age"].values))
        assert np.all(np.abs(error[::50]) <= 4 * counts.std(0)[::50] / np.sqrt(len(counts)))


def test_a_misfit_is_named_and_mute_statistics_are_left_out(checked):
    assert "Gamma (low" in findings(checked)[0]
    table = pd.read_csv(io.StringIO(checks_table(checked)), index_col="statistic")
    assert table.loc["num_tips", "observed"] == 5
    assert not {"num_ancestors", "share_extant", "colless_normalized"} & set(table.index)
    assert len(plot_checks(checked).axes) == 1 + len(table) == len(section(checked).table)
    assert section(FITTED) is None


def test_checks_survive_saving(checked, tmp_path):
    save(checked, tmp_path / "result.nc")
    assert checks_table(load(tmp_path / "result.nc")) == checks_table(checked)


def test_replicates_that_are_too_large_widen_the_p_value(checked):
    cramped = check(FITTED, yule, EARLY, draws=DRAWS, max_nodes=31)
    whole, site = site_of(checked), site_of(cramped)
    assert np.array_equal(site["too_large"], whole["simulated"].sel(statistic="num_tips") > 16)
    compared = np.isfinite(site["p_value"])
    assert np.all(
        ((site["p_lower"] <= whole["p_value"]) & (whole["p_value"] <= site["p_upper"]))[compared]
    )
    assert f"{int(site['too_large'].sum())} of 500 replicates grew past 31" in findings(cramped)[1]


def test_a_batch_of_epidemics_is_replicated_tree_by_tree(monkeypatch):
    origins = np.linspace(1, 3, 40)

    def process(birth):
        serial = {"removal": 1, "rho": 0, "start": "stem"}
        return EpisodicBirthDeath(birth, 0.5, 0.5, age=origins, **serial)

    def model(forest):
        numpyro.sample("tree", process(numpyro.sample("birth", dist.Exponential(1.0))), obs=forest)

    monkeypatch.setattr(replicates, "_PROCESSES_AT_ONCE", 40 * 64)
    forests = simulate_complete(process(1.5), (200,)).prune()
    forest = Tree.stack(forests.unstack()[:40])
    site = site_of(check(result_with(forest, birth=[1.5, 1.5]), model, forest, draws=150))
    tips = site["simulated"].sel(statistic="num_tips")
    assert tips.size == 150
    assert stats.ttest_ind(tips, forests.num_tips.mean(1)).pvalue > 0.001
    assert site["observed"].sel(statistic="num_tips") == forest.num_tips.mean()


def test_the_band_precedes_a_likely_mass_extinction():
    def model(tree):
        killed = numpyro.sample("killed", dist.Uniform()) * np.array([0, 1, 0])
        numpyro.sample("tree", EpisodicBirthDeath(1, 0, age=2, mass_extinction=killed), obs=tree)

    for killed, band in ([0.9, 0.9, 0], (1, 1.5)), ([0.9, 0, 0], None):
        sites = replicates.tree_sites(model, (EARLY,), {"killed": np.array(killed)})
        assert _before_mass_extinction(sites["tree"]) == band


def test_unconditioned_models_are_replicated_given_that_there_is_a_tree():
    def model(tree):
        death = numpyro.sample("death", dist.Exponential(1.0))
        numpyro.sample("tree", EpisodicBirthDeath(1, death, age=2, condition="none"), obs=tree)

    site = site_of(check(result_with(EARLY, death=[1.5, 2]), model, EARLY, draws=DRAWS))
    assert site["simulated"].sel(statistic="num_tips").min() == 2


def test_refusals():
    with pytest.raises(InputError, match="does not record its model"):
        check(FITTED)
    with pytest.raises(InputError, match="samples 'birth'"):
        check(result_with(EARLY, rate=BIRTHS), yule, EARLY)
    with pytest.raises(InputError, match="not the one that was fitted"):
        check(FITTED, yule, replace(EARLY, ages=EARLY.ages * 2))
    with pytest.raises(InputError, match="draws=0"):
        check(FITTED, yule, EARLY, draws=0)
    with pytest.raises(InputError, match="no predictive checks"):
        plot_checks(FITTED)
