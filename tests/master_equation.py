"""The diversity-dependent density as it is printed: dense matrices and SciPy."""

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply
from scipy.special import comb


def linear(birth, death, capacity):
    return lambda n: (np.maximum(0, birth - (birth - death) * n / capacity), death + 0 * n)


def generator(rates, lineages, size):
    j = np.arange(size)
    birth, death = rates(lineages + j)
    bands = (birth * (j + 2 * lineages))[:-1], -(birth + death) * (lineages + j), (death * j)[1:]
    return sparse.diags(bands, [-1, 0, 1], dtype=float)


def log_joint(rates, ages, *, lineages=2, rho=1.0, missing=0, size=150):
    """`ages` begins with the start of the process."""
    weights, j = np.eye(size)[0], np.arange(size)
    for k, (old, young) in enumerate(zip(ages, [*ages[1:], 0], strict=True), lineages):
        weights = expm(generator(rates, k, size).toarray() * (old - young)) @ weights
        weights = weights * rates(k + j)[0] if young else weights
    if rho < 1:
        return np.log(weights @ (1 - rho) ** j) + k * np.log(rho)
    return np.log(weights[missing] / comb(k + missing, missing))


def log_crown_survival(rates, age, size):
    weights, j = expm_multiply(generator(rates, 2, size) * age, np.eye(1, size)[0]), np.arange(size)
    return np.log(np.sum(weights * 6 / (j + 2) / (j + 3)))
