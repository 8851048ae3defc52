"""The three kernels on a real tree, under the priors of Magee et al. (2020)."""

import arviz
import numpy as np
import pytest

import jaxbd
from benchmarks.cases import case


def summaries(posterior):
    """Each quantity's mean, with its Monte Carlo error."""
    birth = np.log(posterior["birth"].values)
    series = {f"log birth[{i}]": birth[..., i] for i in (0, 10, 20, 30, 55, 80)}
    series["death"] = posterior["death"].values
    series["log global scale"] = np.log(posterior["birth_global_scale"].values)
    series["twofold fall"] = 1.0 * (birth[..., 55] - birth[..., 0] > np.log(2))
    return {name: (x.mean(), float(np.squeeze(arviz.mcse(x)))) for name, x in series.items()}


@pytest.fixture(scope="module")
def collapsed(shared):
    return summaries(jaxbd.sample(case("pygo").model, draws=8000)["posterior"])


@pytest.mark.filterwarnings("ignore::jaxbd.errors.ConvergenceWarning")
@pytest.mark.parametrize(("kernel", "draws"), [("slice", 5000), ("nuts", 1000)])
def test_the_kernels_agree(collapsed, kernel, draws):
    other = summaries(jaxbd.sample(case("pygo").model, kernel=kernel, draws=draws)["posterior"])
    z = {
        n: (mean - other[n][0]) / np.hypot(error, other[n][1])
        for n, (mean, error) in collapsed.items()
    }
    print(f"\n{kernel}:", {name: round(float(value), 1) for name, value in z.items()})
    assert max(map(abs, z.values())) < 3.5
