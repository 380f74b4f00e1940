"""The paper's general filter for a scalar state, slowly, with SciPy and numerical derivatives."""

import numpy as np
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess3


def _peak(function, start):
    point = optimize.minimize(lambda x: -function(x), start, method="Nelder-Mead").x
    for _ in range(4):
        gradient = approx_fprime(point, function, 1e-5, centered=True).reshape(-1)
        point = point - np.linalg.solve(approx_hess3(point, function, 1e-4), gradient)
    return point


def _joint_cov(function, point):
    return np.linalg.inv(-approx_hess3(point, function, 1e-4))


def bellman(log_obs, log_trans, mean, variance, y):
    """Filtered and smoothed (mean, variance) pairs over time, and the log likelihood."""
    filtered, kernels, total = [], [], 0.0
    for y_t in y:

        def before(x, mean=mean, variance=variance):
            return log_trans(x[0], x[1]) - (x[1] - mean) ** 2 / variance / 2

        def after(x, y_t=y_t, before=before):
            return before(x) + log_obs(y_t, x[0])

        predicted = _peak(lambda a, mean=mean: log_trans(a[0], mean), [mean])[0]
        predicted_variance = _joint_cov(before, np.array([predicted, mean]))[0, 0]
        point = _peak(after, [predicted, mean])
        cov = _joint_cov(after, point)
        mean, variance = point[0], cov[0, 0]
        penalty = (
            np.log(predicted_variance / variance) + (mean - predicted) ** 2 / predicted_variance
        )
        total += log_obs(y_t, mean) - penalty / 2
        filtered.append((mean, variance))
        kernels.append((point, cov))

    smoothed = [filtered[-1]]
    for point, cov in kernels[:0:-1]:
        gain, (later, spread) = cov[0, 1] / cov[0, 0], smoothed[-1]
        smoothed.append(
            (point[1] + gain * (later - point[0]), cov[1, 1] + gain**2 * (spread - cov[0, 0]))
        )
    return np.array(filtered), np.array(smoothed[::-1]), total
