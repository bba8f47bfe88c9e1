"""One transition of NUTS, applied to exact draws, must keep their distribution."""

import numpy as np
import pytest
from harness import Biased, assert_mean
from scipy import special

from pymc_cc._moves import nuts
from pymc_cc._moves.kernel import Geometry

SHAPES = np.array([0.7, 4.0])


def log_gamma_density(x):
    return (SHAPES * x - np.exp(x)).sum(), SHAPES - np.exp(x)


def assert_invariant(factor):
    rng, shape = np.random.default_rng(1), Geometry(None, np.ones(2, bool), factor)
    before = np.log(rng.gamma(SHAPES, size=(3000, 2)))
    sampler = nuts.Nuts()
    after = np.array([sampler(log_gamma_density, x, shape, rng, False).end.x for x in before])
    assert (after != before).mean() > 0.5
    for x, a in zip(after.T, SHAPES):
        assert_mean(x, special.digamma(a))
        assert_mean((x - special.digamma(a)) ** 2, special.polygamma(1, a))


@pytest.mark.parametrize("factor", [[0.6, 0.8], [[0.9, 0.0], [0.4, 0.5]]])
def test_a_skew_distribution_is_kept(factor):
    assert_invariant(np.array(factor))


def test_choosing_without_the_weights_fails(monkeypatch):
    monkeypatch.setattr(nuts, "accept", lambda log_ratio, rng: rng.random() < 0.5)
    with pytest.raises(Biased):
        assert_invariant(np.array([0.6, 0.8]))


@pytest.mark.parametrize("wanted", [0.6, 0.95])
def test_tuning_reaches_the_acceptance_that_was_asked_for(wanted):
    rng, shape = np.random.default_rng(1), Geometry(None, np.ones(2, bool), np.ones(2))
    sampler, x, found = nuts.Nuts(), np.zeros(2), []
    sampler.follow({"target_accept": wanted})
    for _ in range(800):
        path = sampler(log_gamma_density, x, shape, rng, True)
        x, found = path.end.x, [*found[-500:], np.mean(path.acceptances)]
    assert abs(np.mean(found) - wanted) < 0.03
