import numpy as np

from jaxbd import EpisodicBirthDeath, pulled_rates
from jaxbd.diagnostics.pulled import with_pulled_rates
from jaxbd.inference.result import groups, load, save
from jaxbd.models.priors import Prior
from jaxbd.models.settings import Event, Rate, Settings
from jaxbd.report.pulled import pulled_files, pulled_sections
from tests.constructed import constructed

RATES = {
    "birth": Rate(Prior("exponential", (1.0,)), "hsmrf", (0.0, 50.0, 100.0)),
    "death": Rate(Prior("fixed", (0.01,)), "constant", (0.0, 100.0)),
}


def fit(**settings):
    stored = Settings("diversification", **{"rates": RATES} | settings)
    return constructed(
        birth=np.tile([0.02, 0.06], (4, 1)),
        events=np.full((4, 1), 0.3) if stored.events else None,
        attrs={"settings": stored.to_json()},
    )


def test_the_result_holds_the_epoch_means_of_the_pulled_rates(tmp_path):
    event = Event(0.5, Prior("beta", (18.0, 2.0)), (50.0,))
    save(with_pulled_rates(fit(rho=0.7, events={"mass_extinction": event})), tmp_path / "result.nc")
    result = load(tmp_path / "result.nc")
    stored = groups(result)["pulled_rates"].isel(chain=1, draw=1)
    process = EpisodicBirthDeath([0.02, 0.06], 0.01, rho=0.7, mass_extinction=0.3, age=100.0)
    exact = pulled_rates(process, stored["age"].values)
    np.testing.assert_allclose(stored["speciation"], exact.speciation, rtol=2e-4)
    beside_the_jump = np.isin(np.arange(100), [49, 50]) * np.log(3 * 0.7) / 2
    np.testing.assert_allclose(stored["diversification"], exact.diversification + beside_the_jump)
    assert pulled_files(result)["pulled_rates.csv"].count("\n") == 201
    assert "Louca and Pennell" in pulled_sections(result)[0].paragraphs[0]


def test_a_tree_with_fossils_has_none():
    result = with_pulled_rates(fit(rates=RATES | {"sampling": RATES["death"]}))
    assert not (pulled_files(result) or pulled_sections(result))
