"""The multitype simulator, density and sampler agree."""

import numpy as np
import numpyro
import numpyro.distributions as dist

import jaxbd


def bisse(rho=(0.8, 0.5)):
    birth, death, transition = (
        numpyro.sample(name, dist.LogNormal(np.log(median), 0.4).expand([2]).to_event(1))
        for name, median in {"birth": 0.6, "death": 0.2, "transition": 0.2}.items()
    )
    process = jaxbd.MultitypeBirthDeath.bisse(birth, death, transition, age=4.0, rho=rho, pieces=16)
    numpyro.sample("tree", process)


def test_multitype_calibration():
    found = jaxbd.calibrate(bisse, replicates=300, draws=19, max_draws=400, max_nodes=64)
    print(found)
    assert found.passed


def test_multitype_calibration_notices_swapped_sampling_fractions():
    def swapped():
        bisse(rho=(0.2, 0.8))

    options = {"replicates": 200, "draws": 19, "max_draws": 400, "max_nodes": 64}
    found = jaxbd.calibrate(bisse, simulate_from=swapped, **options)
    print(found)
    assert not found.passed
