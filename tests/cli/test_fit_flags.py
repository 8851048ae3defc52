"""From flags to a model, without sampling."""

import shlex

import numpy as np
import pytest
import typer
from numpyro import handlers

from jaxbd.cli.commands import fit
from jaxbd.cli.fit.choices import make_plan
from jaxbd.cli.fit.data import read_data
from jaxbd.cli.fit.record import command_line
from jaxbd.errors import InputError
from jaxbd.models.catalogue import MODELS

FILES = {
    "extant": "((A:4,B:4):6,(C:1,D:1):9);",
    "rescaled": "((A:4e-6,B:4e-6):6e-6,(C:1e-6,D:1e-6):9e-6);",
    "pair": "(A:1,B:1);",
    "lone": "A:1;",
    "flat": "(A:0,B:0):1;",
    "diverged": "((A:0.012,B:0.034):0.01,(C:0.021,D:0.055):0.02);",
    "fossil": "((A:40,B:40):60,(C:10,D:60):20);",
    "dated": "((A_2020-01-01:2,B_2019-01-01:1):2,C_2018-01-01:2);",
    "many": "".join(f"((A:4,B:4):{n},C:{4 + n});\n" for n in range(1, 11)),
    "forest": "(A:1,B:2):1;\nC:1.5;\n",
    "ranges": "taxon,min_age,max_age\nC,65,75\nD,10,30\n",
    "offsets": "Sample\toffset\n" + "".join(f"{n}\t{100 + n}\n" for n in range(10)),
}
EPIDEMIC = "dated --epidemic --uninfectious-rate 2"


@pytest.fixture
def plan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    seen = []
    monkeypatch.setattr("jaxbd.cli.fit.run.run", lambda flags, _: seen.append(flags))
    app = typer.Typer()
    app.command()(fit.command)

    def from_line(line):
        app(shlex.split(line), standalone_mode=False)
        from_line.flags = seen[-1]
        from_line.data = read_data(seen[-1])
        return make_plan(seen[-1], from_line.data)

    return from_line


def kinds(plan):
    return [rate.prior for rate in plan.settings.rates.values()]


def process(plan, line, **values):
    settings = plan(line).settings
    model = handlers.substitute(handlers.seed(MODELS[settings.model], 0), values)
    return handlers.trace(model).get_trace(plan.data.trees[0], settings)["tree"]["fn"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("extant", ["hsmrf", "constant"]),
        ("extant --prior gmrf", ["gmrf", "constant"]),
        ("extant --prior constant", ["constant", "constant"]),
        ("extant --prior death=gmrf", ["hsmrf", "gmrf"]),
        ("extant --prior birth=constant,death=hsmrf", ["constant", "hsmrf"]),
        ("fossil", ["hsmrf"] * 3),
        ("fossil --prior gmrf --prior sampling=constant", ["gmrf", "gmrf", "constant"]),
        ("fossil --death 0.1", ["hsmrf", "constant", "hsmrf"]),
        (f"{EPIDEMIC} --prior sampling-proportion=gmrf", ["hsmrf", "constant", "gmrf"]),
    ],
)
def test_which_rates_vary(plan, line, expected):
    assert kinds(plan(line)) == expected


@pytest.mark.parametrize("rho", ["0.5", "8", "4/8"])
def test_rho_is_a_share_or_a_count_and_sets_the_priors(plan, rho):
    settings = plan(f"extant --rho {rho}").settings
    net = np.log(8 / 2) / 10
    assert settings.rho == 0.5
    assert settings.rates["birth"].start.parameters == pytest.approx((np.log(net), 1.17481))
    assert settings.rates["death"].start.parameters == pytest.approx((1 / net,))


@pytest.mark.parametrize("flags", ["", "--start stem", "--prior death=gmrf"])
def test_default_priors_scale_with_the_unit_of_time(plan, flags):
    usual, small = (plan(f"{name} {flags}").settings for name in ("extant", "rescaled"))
    levels = np.array([0.1, 0.9])
    for name, rate in usual.rates.items():
        np.testing.assert_allclose(
            small.rates[name].start.quantiles(levels) * 1e-6, rate.start.quantiles(levels)
        )
        np.testing.assert_allclose(small.rates[name].edges, np.multiply(rate.edges, 1e-6))
    if usual.stem_length:
        np.testing.assert_allclose(
            small.stem_length.quantiles(levels) * 1e6, usual.stem_length.quantiles(levels)
        )


@pytest.mark.filterwarnings("error:No tip is extant")
def test_a_short_serial_tree_is_doubted_until_its_lengths_are_said_to_be_time(plan):
    with pytest.warns(UserWarning, match="substitutions.*--rho 0"):
        plan("diverged")
    assert plan("diverged --rho 0").settings.rho == 0


def test_two_tips_get_proper_priors(plan):
    assert all(
        np.isfinite(rate.start.parameters).all() for rate in plan("pair").settings.rates.values()
    )


def test_only_varying_rates_without_a_given_prior_are_set_empirically(plan):
    assert plan("fossil --birth gamma(2,10) --prior death=constant").empirical == ("sampling",)
    assert plan("extant --mass-extinctions 0.5").empirical == ()


def test_each_rate_and_event_keeps_its_own_grid(plan):
    line = "fossil --epochs 2 --breaks death=20 --breaks mass-extinction=66,80 --mass-extinctions 1"
    values = {"birth": [1.0, 2.0], "death": [3.0, 4.0], "mass_extinction": [0.9, 0.0]}
    made = process(plan, line, **{name: np.array(each) for name, each in values.items()})
    assert made.breaks.tolist() == [20, 50, 66, 80]
    assert made.birth.tolist() == [1, 1, 2, 2, 2]
    assert made.death.tolist() == [3, 4, 4, 4, 4]
    assert made.mass_extinction.tolist() == [0, 0, 0.9, 0]
    assert plan(line).settings.rates["death"].widths == (20, 80)


def test_reversion_is_per_unit_of_time(plan):
    assert plan("extant --reversion 0.3 --epochs 5").settings.rates["birth"].widths == (2,) * 5


def test_diversified_sampling_takes_the_place_of_rho(plan):
    settings = plan("extant --rho 9 --diversified").settings
    assert (settings.rho, settings.diversified_from) == (1, 9)


def test_an_extinct_clade_has_its_epochs_where_it_lived(plan):
    settings = plan("fossil --youngest-age 300 --epochs 4").settings
    assert settings.rates["birth"].edges == (0, 325, 350, 375, 400)
    assert settings.rho == 1
    assert plan("fossil --keep fossils").settings.rho == 0


@pytest.mark.parametrize("removal", [1.0, 0.4, 0.0])
def test_an_epidemics_rates_have_the_meaning_of_their_names(plan, removal):
    line = f"{EPIDEMIC} --removal {removal} --breaks 2019-01-01"
    made = process(plan, line, reproduction_number=np.array([0.5, 3.0]), sampling_proportion=0.2)
    ending = made.death + removal * made.sampling
    np.testing.assert_allclose(made.breaks, [1, 2], atol=0.01)
    np.testing.assert_allclose(ending, 2)
    np.testing.assert_allclose(made.birth / ending, [0.5, 3, 3])
    np.testing.assert_allclose(made.sampling / (made.sampling + made.death), [0.2, 0.2, 0])
    assert made.age > 4
    assert np.isfinite(made.log_prob(plan.data.trees[0]))


def test_a_varying_sampling_proportion_starts_from_the_given_prior(plan):
    line = f"{EPIDEMIC} --prior sampling_proportion=gmrf --sampling-proportion beta(2,6) --epochs 3"
    settings = plan(line).settings
    sites = handlers.trace(handlers.seed(MODELS["epidemic"], 0)).get_trace(
        plan.data.trees[0], settings
    )
    odds = 0.5
    beta_prime = 42 * odds / (1 + odds) ** 8
    assert float(sites["sampling_odds_start"]["fn"].log_prob(odds)) == pytest.approx(
        np.log(beta_prime)
    )


def test_many_trees_share_the_grid_of_the_oldest(plan):
    settings = plan("many --trees 3 --epochs 2").settings
    assert [tree.root_age for tree in plan.data.trees] == [8, 11, 14]
    assert settings.rates["birth"].edges == (0, 7, 14)
    plan("many --trees 3 --youngest-ages offsets")
    assert [tree.ages.min() for tree in plan.data.trees] == [103, 106, 109]


def test_fossil_ages_are_drawn_for_each_tree(plan):
    plan("fossil --fossil-ranges ranges --trees 4")
    ages = [tree.ages[tree.names.index("C")] for tree in plan.data.trees]
    assert len(set(ages)) == 4
    assert all(65 < age < 75 for age in ages)


def test_a_forest_is_one_batch_from_its_own_origins(plan):
    settings = plan(
        "forest --epidemic --forest --sampling-proportion 0.3 --last-date 2015.5"
    ).settings
    (forest,) = plan.data.trees
    assert (forest.origin.tolist(), settings.stem_length, plan.data.present) == (
        [3, 3],
        None,
        2015.5,
    )


def test_the_recorded_command_gives_the_same_flags(plan):
    plan("fossil --birth 'gamma(2, 10)' --window 1,2 --window 3,4 --no-ancestors --removal 0")
    first = plan.flags
    plan(command_line(first).removeprefix("jaxbd fit"))
    assert plan.flags == first


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("extant --rho 3", "too few for the tree's 4"),
        ("extant --rho 0", "too few"),
        ("extant --rho 8.5", "whole number of species"),
        ("extant --rho nan", "share up to 1"),
        ("extant --rho 0.5 --diversified", "species count"),
        ("extant --prior smooth", "hsmrf, gmrf, constant"),
        ("extant --prior sampling=gmrf", "no sampling"),
        ("extant --prior gmrf --prior hsmrf", "twice"),
        ("extant --prior constant --epochs 10", "--epochs 10 would be ignored"),
        ("extant --order death=2", "death is constant"),
        ("extant --epochs 1", "--prior constant"),
        pytest.param("extant --breaks 1" + ",1" * 5000, "at most 4999", id="too many breaks"),
        ("extant --epochs ten", "whole number"),
        ("extant --epochs 5 --breaks 3", "Give one"),
        ("extant --breaks 3,1,5", "out of order"),
        ("extant --breaks 3,30", "outside the span"),
        ("extant --death 0 --prior death=gmrf", "fixes the rate"),
        ("extant --death 0 --birth 1", "Every rate is fixed"),
        ("extant --birth 0", "impossible"),
        ("extant --death cauchy(0,1)", "--death: .* is not a prior"),
        ("extant --sampling 0.1", "with fossils"),
        ("extant --removal 0", "with fossils"),
        ("extant --burst-size beta(1,1)", "needs --bursts"),
        ("extant --mass-extinctions 0", "above 0"),
        ("extant --mass-extinctions 1 --mass-extinction-size 0.9", "takes a beta"),
        ("extant --start crown --stem-length 1", "needs --start stem"),
        ("extant --condition alive", "--condition takes"),
        ("extant --window 2,50", "between 0 and 10"),
        ("extant --window 2,5 --prior constant", "nothing to test"),
        ("extant --trees 5", "many trees"),
        ("extant --fossil-ranges ranges", "needs a tree with fossils"),
        ("extant --last-date 2020", "needs --epidemic"),
        ("extant --uninfectious-rate 1", "needs --epidemic"),
        ("extant --epidemic --uninfectious-rate 1", "one moment"),
        ("many", "--trees N"),
        ("lone", "single tip"),
        ("flat", "length 0"),
        ("dated --no-extant --rho 0.5", "needs extant tips"),
        ("dated --epidemic", "unless a prior pins one"),
        ("dated --epidemic --sampling-proportion beta(1,1)", "too wide"),
        ("dated --epidemic --sampling-proportion 2", "cannot exceed 1"),
        (f"{EPIDEMIC} --death 1", "does not apply to --epidemic"),
        (f"{EPIDEMIC} --rho 1", "for species"),
        (f"{EPIDEMIC} --time-unit days", "in years"),
        (f"{EPIDEMIC} --sampling-since 2019-06-01", "after the first sample"),
        (f"{EPIDEMIC} --breaks 1", "outside the span"),
        ("forest --epidemic --forest --uninfectious-rate 1 --stem-length 1", "root edge"),
    ],
)
def test_refusals_name_the_cause(plan, line, message, tmp_path):
    with pytest.raises(InputError, match=message):
        plan(line)
    assert {path.name for path in tmp_path.iterdir()} == FILES.keys()
