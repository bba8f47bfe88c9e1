"""Lattice rules and budgets."""

import numpy as np
import pytest
from scipy import stats

from pymc_cc._numerics.lattice import logits_of, shifted_logits, skew_logistic
from pymc_cc._numerics.work import Budget, rounds, spend


@pytest.mark.parametrize(("n_points", "dim"), [(11, 1), (41, 2), (97, 3)])
def test_a_shifted_lattice_is_unbiased_and_far_beats_independent_draws(n_points, dim):
    rng = np.random.default_rng(0)

    def estimates(logits):
        x, log_density = skew_logistic(logits, 0.3)
        return np.exp((stats.norm.logpdf(x) - log_density).sum(-1)).mean(1)

    even = estimates(logits := shifted_logits(n_points, rng.random((500, 1, dim))))
    assert abs(even.mean() - 1) < 4.5 * even.std() / 500**0.5
    assert even.std() < estimates(rng.logistic(size=logits.shape)).std() / 3


def test_the_quantile_function_is_undone():
    logits, skew = np.linspace(-15, 15, 61), np.linspace(-0.92, 0.92, 9)[:, None]
    found = logits_of(skew_logistic(logits, skew)[0], skew)
    np.testing.assert_allclose(found - logits, 0, atol=1e-9)


def test_work_leaves_the_block_whose_budget_is_spent():
    with Budget(10) as outer:
        with Budget(3) as inner:
            while True:
                spend(1)
        with Budget(100) as roomy:
            while True:
                spend(1)
    assert (inner.ran_out, roomy.ran_out, outer.ran_out, outer.spent) == (True, False, True, 11)


def test_rounds_stop_while_there_is_room():
    with Budget(10) as budget:
        for _ in rounds(100):
            spend(3)
    assert (budget.spent, budget.ran_out) == (6, False)
