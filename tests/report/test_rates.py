import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxbd.errors import InputError
from jaxbd.inference.result import from_groups, groups
from jaxbd.report.rates import plot_rates, rates_figure
from jaxbd.report.style import render
from jaxbd.trees.tree import Tree
from tests.constructed import TREE, constructed, steps


def value_at(line, x):
    xs, ys = line.get_data()
    return ys[np.argmin(np.abs(xs - x))]


def test_time_runs_to_the_present_under_the_median_bands_and_lineages():
    draws = steps(30, 0.1, 70, 0.4, noise=0.3)
    rate, lineages = rates_figure(constructed(birth=draws)).axes
    assert rate.get_xlim() == (100, 0)
    assert value_at(rate.lines[0], 0) == np.median(draws[:, 0])
    assert value_at(rate.lines[0], 100) == np.median(draws[:, -1])
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in rate.collections]
    np.testing.assert_allclose(tops, np.quantile(draws, [0.75, 0.95], axis=0).max(axis=1))
    assert [value_at(lineages.lines[0], age) for age in (90, 50, 20, 0)] == [2, 3, 4, 5]


def test_a_users_own_names_are_plotted_as_text_without_changing_global_settings():
    before = dict(mpl.rcParams)
    result = constructed(**{r"$\nonsense$": steps(100, 0.1), "other": steps(100, 0.2)})
    figure = plot_rates(result, r"$\nonsense$")
    assert figure.number in plt.get_fignums()
    assert rb"<!-- $\nonsense$ -->" in render(figure, "svg")
    assert len(figure.axes) == 2
    plt.close(figure)
    assert dict(mpl.rcParams) | {"backend": None} == before | {"backend": None}


def test_an_epidemic_is_on_the_calendar_with_the_chance_of_growth():
    result = constructed(reproduction_number=steps(20, 0.5, 80, 3.0), attrs={"present": 2020.0})
    number, growth, _ = rates_figure(result).axes
    assert number.get_xlim() == (1920, 2020)
    assert list(number.lines[-1].get_ydata()) == [1, 1]
    assert growth.patches[0].get_data().values.tolist() == [0] * 20 + [1] * 80


def test_periods_are_drawn_only_for_millions_of_years():
    result = constructed(birth=steps(100, 0.1), attrs={"time_unit": "Ma"})
    labels = {
        text.get_text(): text.get_position()[0] for text in rates_figure(result).axes[-1].texts
    }
    assert (labels["K"], labels["Pg"]) == (83, pytest.approx(44.515))
    assert not rates_figure(constructed(birth=steps(100, 0.1))).axes[-1].texts


def test_the_lineages_of_a_batch_are_summed():
    lineages = rates_figure(constructed(birth=steps(100, 0.1), tree=Tree.stack([TREE] * 3))).axes[
        -1
    ]
    assert value_at(lineages.lines[0], 0) == 15


def test_a_result_without_rates_is_refused():
    with pytest.raises(InputError, match="no rate to plot"):
        plot_rates(constructed(slope=np.ones(10)))


def test_a_short_epidemic_is_marked_in_months():
    tree = Tree.from_branching_times([0.5, 0.2])
    result = constructed(birth=steps(100, 1.0), tree=tree, attrs={"present": 2020.2})
    ticks = {
        t.get_text(): t.get_position()[0] for t in rates_figure(result).axes[-1].get_xticklabels()
    }
    assert list(ticks) == ["2019-10", "2019-11", "2019-12", "2020-01", "2020-02", "2020-03"]
    assert ticks["2020-03"] == pytest.approx(2020 + 60 / 366)


def test_a_plate_gives_a_panel_each_and_a_field_without_ages_a_warning():
    parts = groups(constructed(birth=steps(100, 0.1)))
    birth = parts["posterior"]["birth"]
    parts["posterior"] = parts["posterior"].assign(
        birth=birth.expand_dims({"clade": 2}, axis=2),
        other=(("chain", "draw", "x"), birth.values, birth.attrs),
    )
    with pytest.warns(UserWarning, match="'other' is left out"):
        figure = rates_figure(from_groups(parts))
    assert [ax.get_ylabel() for ax in figure.axes] == ["Birth[0]", "Birth[1]", "Lineages"]
