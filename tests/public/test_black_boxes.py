"""A black box is called sparingly, all its mass is found, and workers change no digit."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_cc as cc

OPTIONS = {"random_seed": 1, "progressbar": False, "precision": 0.05}


def behind_a_box(log_likelihood, dim, calls=None):
    @wrap_py([pt.dvector], [pt.dscalar])
    def box(p):
        if calls is not None:
            calls.append(os.getpid())
        return np.array(log_likelihood(p))

    with pm.Model() as model:
        pm.Potential("y", box(pm.Normal("p", shape=dim)))
    return model


def log_normal(p, centre, sd):
    return -(((p - centre) / sd) ** 2).sum() / 2 - len(p) * np.log(sd * (2 * np.pi) ** 0.5)


def assert_close(found, exact):
    assert not found.problems
    assert abs(found.log - exact) < 4 * found.log_mcse <= 0.2


def test_a_narrow_second_mode_is_found_within_4000_calls():
    modes, calls = [(np.array([1, 0.5, -1, 0]), 0.2), (np.array([-0.6, 1, 0.4, 1]), 0.1)], []
    model = behind_a_box(lambda p: np.logaddexp(*(log_normal(p, *x) for x in modes)), 4, calls)
    masses = [log_normal(centre, 0, np.hypot(1, sd)) for centre, sd in modes]
    assert_close(cc.evidence(model, **OPTIONS), np.logaddexp(*masses))
    assert len(calls) <= 4000


@pytest.mark.long
def test_both_branches_of_a_long_ridge():
    model = behind_a_box(lambda p: log_normal(p[:1] * p[1:], 1, 0.1), 2)
    grid = np.linspace(-8, 8, 3201)
    exact = 0.005 * stats.norm.pdf(grid) @ stats.norm.pdf(1, 0, np.hypot(grid, 0.1))
    assert_close(cc.evidence(model, **OPTIONS), np.log(exact))


def fails_below_zero(p):
    if p[0] < 0:
        raise ValueError("no solution")
    return log_normal(p, 1.5, 0.3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc_cc.PseudoPriorWarning")
def test_workers_take_the_calls_and_change_no_digit():
    calls = []
    model = behind_a_box(fails_below_zero, 2, calls)
    alone, n_alone = cc.evidence(model, **OPTIONS), len(calls)
    assert_close(alone, log_normal(np.full(2, 1.5), 0, np.hypot(1, 0.3)))
    calls.clear()
    assert cc.evidence(model, cores=2, **OPTIONS) == alone
    assert len(calls) < n_alone / 10


@pytest.mark.long
def test_compare_spreads_calls_where_models_are_fewer_than_cores(tmp_path):
    def noting_its_process(p):
        (tmp_path / str(os.getpid())).touch()
        return log_normal(p, 1, 0.5)

    models = {dim: behind_a_box(noting_its_process, dim) for dim in (1, 2)}
    spread = cc.compare(models, cores=3, **OPTIONS).table
    assert len({x.name for x in tmp_path.iterdir()} - {str(os.getpid())}) == 3
    assert spread.equals(cc.compare(models, cores=1, **OPTIONS).table)


def test_only_a_black_box_is_sent_to_an_executor():
    class Counting(ThreadPoolExecutor):
        n_submitted = 0

        def submit(self, *arguments):
            self.n_submitted += 1
            return super().submit(*arguments)

    with pm.Model() as ordinary:
        pm.Normal("y", pm.Normal("p"), observed=1.0)
    with Counting(1) as executor:
        cc.evidence(ordinary, executor=executor, **OPTIONS)
        assert executor.n_submitted == 0
        box = behind_a_box(lambda p: log_normal(p, 1, 1), 1)
        assert_close(
            cc.evidence(box, executor=executor, **OPTIONS), stats.norm.logpdf(1, 0, 2**0.5)
        )
        assert executor.n_submitted > 0
