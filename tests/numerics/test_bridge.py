"""The bridge estimate, and its error under autocorrelation."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_cc._numerics.bridge_sampling import bridge


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_the_error_is_the_spread_over_repeats(correlation):
    """The posterior is N(2, 1) with mass e**3, and the pseudo-prior N(0, 1)."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(150):
        noise = rng.normal(0, np.sqrt(1 - correlation**2), (4, 700))
        posterior = 2 + lfilter([1], [1, -correlation], noise)[:, 200:]
        found = bridge(1 + 2 * rng.normal(size=2000), 1 + 2 * posterior)
        scores.append((found.log_mean - 3) / found.log_mcse)
    assert abs(np.mean(scores)) < 4.5 / np.sqrt(150)
    assert abs(np.std(scores) - 1) < 4.5 / np.sqrt(300)


def test_samples_that_do_not_overlap_are_seen():
    rng = np.random.default_rng(0)
    assert bridge(rng.normal(-50, 3, 1000), rng.normal(50, 3, (2, 500))).n_overlapping < 1
