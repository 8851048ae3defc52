import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from scipy import stats

from jaxbd.diagnostics.field_prior import prior_log_rates
from jaxbd.errors import InputError
from jaxbd.priors.fields import gmrf, hsmrf
from jaxbd.priors.tags import KEY

WIDTHS = np.array([1.0, 1.0, 8.0, 0.2, 0.2, 3.0])


@pytest.mark.parametrize(
    ("field", "options"),
    [
        (hsmrf, {}),
        (gmrf, {"widths": WIDTHS}),
        (hsmrf, {"order": 2, "widths": WIDTHS}),
        (gmrf, {"reversion": 0.4, "widths": WIDTHS}),
    ],
)
def test_it_matches_the_numpyro_sub_model(field, options):
    def model():
        return field("birth", 6, start=dist.LogNormal(-2.0, 0.5), **options)

    found = {}

    def draw(key):
        sites = handlers.trace(handlers.seed(model, key)).get_trace()
        found.update(sites["birth_steps"]["infer"][KEY].prior.attributes)
        return sites["birth"]["value"]

    rates = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 8000)))
    expected = np.log(rates.clip(1e-300, 1e300))
    found["start_log_quantiles"] = stats.norm(-2, 0.5).ppf((np.arange(200) + 0.5) / 200)
    ours = prior_log_rates(found, 6)
    for young, old in [(0, 5), (0, 1), (2, 3), (3, 4)]:
        pair = (each[:5000, old] - each[:5000, young] for each in (ours, expected))
        assert stats.ks_2samp(*pair).pvalue > 1e-4


def test_a_reverting_field_is_not_simulated_without_its_start():
    with pytest.raises(InputError, match="mean-reverting"):
        prior_log_rates({"prior": "gmrf", "zeta": 0.1, "reversion": 0.1}, 6)
