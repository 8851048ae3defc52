"""`jaxbd.sample` on trees: a model that the library has never seen, and reuse of compiled code."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import jaxbd
from jaxbd.inference import labels
from jaxbd.inference import result as stored
from jaxbd.inference.kernels import ridge
from jaxbd.inference.layout import discover
from jaxbd.inference.sample import prepare
from jaxbd.processes.program import trace

WARMTH = np.sin(np.linspace(0, 5, 10))


def ladder(tips, age, seed):
    ages = np.random.default_rng(seed).beta(1, 3, tips - 2) * age
    return jaxbd.Tree.from_branching_times([age, *ages])


TREES = jaxbd.Tree.stack([ladder(40, 10.0, 0), ladder(25, 8.5, 1)])


def two_clades(trees):
    death = jaxbd.gmrf("death", 10, start=dist.Exponential(10.0))
    slope = numpyro.sample("slope", dist.Normal(0.0, 0.5))
    with numpyro.plate("clade", 2):
        level = numpyro.sample("level", dist.LogNormal(-1.0, 1.0))
        birth = numpyro.deterministic("birth", level[:, None] * jnp.exp(slope * WARMTH))
        breaks = jnp.linspace(1, 9, 9)
        # Given survival, death in the old epochs would have no bound, and the run no usual length.
        options = {"age": trees.root_age, "breaks": breaks, "condition": "none"}
        process = jaxbd.EpisodicBirthDeath(birth, death, **options)
        numpyro.sample("tree", process, obs=trees)


@pytest.fixture(scope="module")
def result():
    return jaxbd.sample(two_clades, TREES, seed=1)


def test_a_new_model_gets_the_collapsed_kernel_and_converges(result):
    layout = discover(partial(two_clades, TREES), collapse_fields=True)
    assert [field.name for field in layout.fields] == ["death"]
    assert layout.others == {"slope": (), "level": (2,)}
    posterior = result["posterior"]
    assert (posterior.attrs["kernel"], posterior.attrs["converged"]) == ("collapsed", 1)
    assert posterior["birth"].dims[-1] == posterior["death"].dims[-1] == "age"
    np.testing.assert_allclose(posterior["age"], np.arange(10) + 0.5)
    np.testing.assert_allclose(posterior["age_old"], np.arange(10) + 1)

    # The latent sites alone give NumPyro the same rates.
    draw = {name: posterior[name].values[0, -1] for name in posterior.data_vars}
    latent = {name: value for name, value in draw.items() if name not in ("birth", "death")}
    replayed = handlers.trace(handlers.substitute(two_clades, latent)).get_trace(TREES)
    for name in ("birth", "death"):
        np.testing.assert_allclose(replayed[name]["value"], draw[name])


def test_a_site_may_be_called_age():
    def model():
        numpyro.sample("age", dist.Uniform(10.0, 12.0))
        two_clades(TREES)

    draws = {"age": np.full((1, 2), 11.0), "death": np.ones((1, 2, 10))}
    posterior = labels.posterior(discover(model, collapse_fields=True), draws)
    assert posterior["age"].dims == ("chain", "draw")
    np.testing.assert_allclose(posterior["death_age"], np.arange(10) + 0.5)


def test_a_result_is_stored_whole(result, tmp_path):
    stored.save(result, tmp_path / "result.nc")
    loaded = stored.load(tmp_path / "result.nc")
    assert stored.groups(loaded)["posterior"].identical(stored.groups(result)["posterior"])
    np.testing.assert_array_equal(stored.observed_trees(loaded)["tree"].ages, TREES.ages)

    parts = stored.groups(result)
    parts["posterior"] = parts["posterior"].assign_attrs(format_version=stored.FORMAT_VERSION + 1)
    stored.save(stored.from_groups(parts), tmp_path / "newer.nc")
    (tmp_path / "text.nc").write_text("(a,b);")
    for name, message in {"newer": "Upgrade", "text": "not a result", "none": "no file"}.items():
        with pytest.raises(jaxbd.InputError, match=message):
            stored.load(tmp_path / f"{name}.nc")


def one_clade(tree, rho):
    birth = jaxbd.hsmrf("birth", 10, start=dist.LogNormal(np.log(4 / tree.root_age), 1.0))
    numpyro.sample(
        "tree", jaxbd.EpisodicBirthDeath(birth, 0.1, age=tree.root_age, rho=rho), obs=tree
    )


def test_another_tree_has_the_same_code_and_other_data():
    small, large = (
        prepare(partial(one_clade, ladder(tips, age, 0), rho), "collapsed")[1]
        for tips, age, rho in [(10, 5.0, 0.5), (9000, 70.0, 1.0)]
    )
    for one, other in zip(small[:3], large[:3], strict=True):
        assert one.code == other.code
        assert [c.shape for c in one.constants] == [c.shape for c in other.constants]
    assert not np.array_equal(small.value_and_grad.literals, large.value_and_grad.literals)


@pytest.mark.filterwarnings("ignore::jaxbd.errors.ConvergenceWarning")
def test_the_sampler_is_traced_once_for_trees_of_any_size(monkeypatch):
    traces, build = [], ridge.build_kernel
    monkeypatch.setattr(ridge, "build_kernel", lambda: traces.append(1) or build())
    counts = []
    for tips, age, rho in [(10, 5.0, 0.5), (9000, 70.0, 1.0), (300, 0.2, 0.1)]:
        jaxbd.sample(one_clade, ladder(tips, age, 0), rho, warmup=50, draws=50, chains=1)
        counts.append(len(traces))
    assert counts[0] > 0
    assert counts == counts[:1] * 3


def test_programs_share_code_only_if_they_compute_the_same():
    x = np.ones(3)
    assert trace(lambda x: x * 2.0, x).code == trace(lambda x: x * 3.0, x).code
    np.testing.assert_array_equal(trace(lambda x: x * 3.0, x)(x), 3 * x)
    different = [
        lambda x: x * 2.0,
        lambda x: x + 2.0,
        lambda x: x**2,
        lambda x: x**3,
        lambda x: jnp.roll(x, 1),
        lambda x: jnp.roll(x, 2),
    ]
    assert len({trace(function, x).code for function in different}) == len(different)
