"""The ESS that R's coda gives (Plummer et al. 2006), on which the published tree measures rest."""

import numpy as np


def autoregressive_ess(series: np.ndarray) -> np.ndarray:
    """For each row: its variance over the spectrum at zero of the AR fit with the best AIC."""
    centred = np.atleast_2d(series).astype(float)
    centred -= centred.mean(1, keepdims=True)
    rows, n = centred.shape
    most = min(n - 2, int(10 * np.log10(n)))
    covariance = np.stack(
        [np.vecdot(centred[:, lag:], centred[:, : n - lag]) / n for lag in range(most + 1)], 1
    )
    varies = covariance[:, 0] > 0
    covariance[~varies, 0] = 1

    # Durbin and Levinson's recursion gives the Yule-Walker fit of every order.
    noise, total, coefficients = [covariance[:, 0]], [np.zeros(rows)], np.zeros((rows, 0))
    for order in range(1, most + 1):
        explained = np.vecdot(coefficients, covariance[:, order - 1 : 0 : -1])
        last = ((covariance[:, order] - explained) / noise[-1])[:, None]
        coefficients = np.hstack([coefficients - last * coefficients[:, ::-1], last])
        noise.append(noise[-1] * (1 - last[:, 0] ** 2))
        total.append(coefficients.sum(1))
    best = np.argmin(n * np.log(noise) + 2 * np.c_[: most + 1], 0)
    chosen = best, np.arange(rows)
    spectrum = np.array(noise)[chosen] * n / (n - best - 1) / (1 - np.array(total)[chosen]) ** 2
    return np.where(varies, n * covariance[:, 0] * n / (n - 1) / spectrum, 1.0)
