"""Selection among more predictors than rows: answers, memory, limits and the trace."""

import copy
import tracemalloc
from itertools import product

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_mean, run, sample, values
from scipy import special

import pymc_cc as cc
from pymc_cc._model import trace_size
from pymc_cc._moves.selection import kind


def regression(design, y, chance=0.01, slab=lambda size: pm.Normal("beta", 0, 2, shape=size)):
    size = design.shape[1]
    with pm.Model() as model:
        pm.Normal("y", design @ (pm.Bernoulli("m", chance, shape=size) * slab(size)), 1, observed=y)
    return model


def noise(n_rows, n_columns):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(n_rows, n_columns))
    return design, 2 * design[:, 0] + rng.normal(size=n_rows)


def blocks_of_rivals(n_blocks):
    """No row has two blocks of six predictors, so each block can be enumerated by itself."""
    rng = np.random.default_rng(1)
    blocks = rng.normal(size=(n_blocks, 2, 1)) + 0.3 * rng.normal(size=(n_blocks, 2, 6))
    y = rng.normal(size=(n_blocks, 2))
    y[:6] += 4 * blocks[:6, :, 0]
    masks = np.array(list(product((0, 1), repeat=6)))
    covariance = np.eye(2) + 4 * np.einsum("bik,mk,bjk->bmij", blocks, masks, blocks)
    squares = np.einsum("bi,bmij,bj->bm", y, np.linalg.inv(covariance), y)
    log_joint = (
        masks.sum(1) * special.logit(0.01) - (np.linalg.slogdet(covariance)[1] + squares) / 2
    )
    design = (np.eye(n_blocks)[:, None, :, None] * blocks[:, :, None]).reshape(2 * n_blocks, -1)
    return regression(design, y.ravel()), (special.softmax(log_joint, 1) @ masks).ravel()


def test_fifteen_hundred_predictors_through_pm_sample():
    model, exact = blocks_of_rivals(250)
    with model:
        result = sample(cc.FrozenCCStep(["m"]), 400, tune=110, var_names=["m"])
    chances, draws = result["sample_stats"]["cc_m_chance_1"].values, values(result, "m")
    assert chances.shape == (2, 400, 1500) and chances.dtype == np.float32
    for i in np.flatnonzero(exact > 0.1):
        assert_mean(draws[..., i], exact[i])
        assert_mean(chances[..., i], exact[i], min_ess=100)
    assert_mean(draws.sum(-1), exact.sum())
    assert_mean(chances.sum(-1), exact.sum())
    estimates = cc.inclusion_probabilities(result, "m")["probability"].to_numpy()
    assert np.sum((estimates - exact) ** 2) < np.sum((draws.mean((0, 1)) - exact) ** 2)


def test_a_copy_stands_in_for_a_large_coefficient_with_a_heavy_tail():
    design, y = noise(40, 30)
    design[:, 9] = design[:, 0]
    model = regression(design, 3 * y, 0.02, lambda size: pm.Cauchy("beta", 0, 0.2, shape=size))
    m = values(run(cc.FrozenCCStep(["m"], model=model), model, 500, tune=110), "m")
    assert_mean(m[..., 0] - m[..., 9], 0.0, min_ess=30)


def test_memory_follows_the_design():
    cc.FrozenCCStep(["m"], model=regression(*noise(20, 8)))  # compiles, outside the measurement
    design, y = noise(150, 12_000)
    model = regression(design, y, 3e-4)
    tracemalloc.start()
    step = cc.FrozenCCStep(["m"], model=model)
    set_up, peak = tracemalloc.get_traced_memory()
    chains = [copy.deepcopy(step._chain) for _ in range(3)]
    with_chains, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 12_000**2  # an array of p by p would take this in bytes, at the very least
    assert (with_chains - set_up) / len(chains) < design.nbytes / 4


def test_a_pickled_step_gives_the_same_draws():
    model = regression(*noise(20, 30), 0.1)
    step = cc.FrozenCCStep(["m"], model=model)
    twin = cloudpickle.loads(cloudpickle.dumps(step))
    first, second = (values(run(x, model, 20, tune=25), "beta") for x in (step, twin))
    assert np.array_equal(first, second) and len(np.unique(first[..., 0])) > 10


def test_columns_of_zeros_keep_their_prior():
    design, y = noise(20, 1300)
    design[:, 10:] = 0
    model = regression(design, y, 0.1)
    result = run(cc.FrozenCCStep(["m"], model=model), model, 200, tune=30)
    assert_mean(values(result, "m")[..., 10:].mean(-1), 0.1, min_ess=50)
    assert_mean((values(result, "beta")[..., 10:] ** 2).mean(-1), 4.0, min_ess=50)


def test_too_many_indicators(monkeypatch):
    monkeypatch.setattr(kind, "_MAX_INDICATORS", 1100)
    with pytest.raises(ValueError, match="'m' has 1200 indicators, and the limit is 1100"):
        cc.FrozenCCStep(["m"], model=regression(*noise(5, 1200)))


@pytest.mark.parametrize(
    ("slab", "reason"),
    [
        (lambda size: pm.HalfNormal("beta", shape=size), "no unbounded coefficients"),
        (lambda size: pt.tanh(pm.Normal("beta", shape=size)), "no unbounded coefficients"),
        (lambda size: pm.Normal("beta", shape=size) * np.append(np.nan, np.ones(size - 1)), "NaN"),
    ],
)
def test_a_model_that_is_no_regression_says_why(slab, reason):
    with pytest.raises(ValueError, match=f"'m' does not select.*{reason}"):
        cc.FrozenCCStep(["m"], strategy="selection", model=regression(*noise(5, 12), slab=slab))


def test_a_slab_that_cannot_be_drawn_from_is_never_left_to_its_prior():
    def two_kinds(size):
        custom = pm.CustomDist("custom", logp=lambda x: pm.logp(pm.Normal.dist(), x), shape=2)
        return pt.concatenate([custom, pm.Normal("beta", shape=size - 2)])

    with pytest.raises(ValueError, match="cannot be drawn from"):
        cc.FrozenCCStep(
            ["m"], strategy="selection", model=regression(*noise(5, 12), slab=two_kinds)
        )


@pytest.mark.long
def test_a_wide_model_that_is_no_regression_is_sampled_all_the_same():
    model = regression(*noise(20, 1010), 0.001, lambda size: pm.HalfNormal("beta", 2, shape=size))
    step = cc.FrozenCCStep(["m"], model=model)
    assert step.strategy == "dependent"
    assert values(run(step, model, 3, tune=8), "m")[..., 0].all()


def test_a_start_with_too_many_predictors():
    model = regression(*noise(20, 1200), 0.002)
    with pytest.raises(ValueError, match="'m' lets 1200 predictors in at once.*initvals"):
        run(cc.FrozenCCStep(["m"], model=model), model, 1, start={"m": np.ones(1200, int)})


def test_the_users_own_start_is_where_a_chain_begins(monkeypatch):
    model = regression(*noise(20, 30), 0.1)
    step, start = cc.FrozenCCStep(["m"], model=model), (np.arange(30) % 7 == 1).astype(int)
    monkeypatch.setattr(type(step._plan.move), "advance", lambda *_: (np.zeros(30),))
    monkeypatch.setattr(type(step._plan.move), "adapt", lambda *_: None)
    assert (values(run(step, model, 2, tune=2, start={"m": start}), "m") == start).all()


def test_a_trace_that_would_not_fit_draws_a_warning(monkeypatch):
    monkeypatch.setattr(trace_size, "_memory", lambda: 1e7)
    with pytest.warns(UserWarning, match=r"var_names=\['m'\]"):
        cc.FrozenCCStep(["m"], model=regression(*noise(20, 100)))
