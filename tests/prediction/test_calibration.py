"""Forecast intervals and residual tests under the true model."""

import numpy as np
import pytest

from benchmarks import calibration

OPTIMISED = True


@pytest.mark.slow
def test_intervals_and_residual_tests_are_calibrated():
    coverage, rejections = calibration.run(series=600, n=150)
    assert np.all((coverage >= 0.88) & (coverage <= 0.96))
    assert np.all(np.abs(rejections - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 600))
