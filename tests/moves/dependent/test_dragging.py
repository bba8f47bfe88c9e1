"""Sweeps over tables, and jumps of the parameters that drag the index along."""

from itertools import product

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_mean, run, values
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._moves.dependent import dragging, factors

EVERY = np.array(list(product((0, 1, 3), repeat=7)))
Y = np.array([0.3, 1.9, 2.4, 0.8, 3.5, 1.1, 0.1])
CHANCES = np.array([0.4, 0.35, 0, 0.25])
NOISE = 0.6


def energy(xp, m):
    """A ring, in which each element is tied to the next two."""
    after, later = m[..., np.roll(np.arange(7), 1)], m[..., np.roll(np.arange(7), 2)]
    return -0.2 * xp.abs(m - after).sum(-1) - 0.1 * xp.abs(m - later).sum(-1)


def assert_shifted_ring(draws=1200):
    """The shift and the states can make up for each other, so each holds the other back."""
    with pm.Model() as model:
        m, shift = pm.Categorical("m", CHANCES, shape=7), pm.Normal("shift")
        pm.Potential("ring", energy(pt, m))
        pm.Normal("y", m + shift, NOISE, observed=Y)
        step = cc.FrozenCCStep([m])
    result = run(step, model, draws)
    assert step._chain.move._dragging._pseudo_prior is not None
    logs = np.log(CHANCES[EVERY]).sum(1) + energy(np, EVERY)
    logs += stats.multivariate_normal.logpdf(Y - EVERY, cov=1 + NOISE**2 * np.eye(7))
    exact, variance = special.softmax(logs), 1 / (1 + 7 / NOISE**2)
    means = variance * (Y - EVERY).sum(1) / NOISE**2
    shifts, mean = values(result, "shift"), exact @ means
    assert_mean(shifts, mean)
    assert_mean((shifts - mean) ** 2, exact @ (means - mean) ** 2 + variance)
    squares = ((Y - values(result, "m") - shifts[..., None]) ** 2).sum(-1)
    assert_mean(squares, exact @ ((Y - EVERY - means[:, None]) ** 2).sum(1) + 7 * variance)
    assert_mean(energy(np, values(result, "m")), exact @ energy(np, EVERY))
    assert_mean(values(result, "m")[..., 1], exact @ EVERY[:, 1])
    assert not (values(result, "m") == 2).any()


def test_a_parameter_jumps_and_drags_the_states_along():
    assert_shifted_ring()


def test_a_jump_without_the_pseudo_priors_density_fails(monkeypatch):
    def unweighted(*arguments):
        found = candidates(*arguments)
        return found._replace(log_weights=found.log_rest)

    candidates = dragging.Dragging._candidates
    monkeypatch.setattr(dragging.Dragging, "_candidates", unweighted)
    with pytest.raises(Biased):
        assert_shifted_ring()


@pytest.fixture
def flattened_tables(monkeypatch):
    tables = factors.Factors.tables
    monkeypatch.setattr(factors.Factors, "tables", lambda *x: 0.6 * tables(*x))


@pytest.mark.long
def test_wrong_tables_cost_only_speed(flattened_tables):
    assert_shifted_ring(2500)


@pytest.mark.long
def test_wrong_tables_that_are_trusted_fail(flattened_tables, monkeypatch):
    monkeypatch.setattr(dragging, "change_of_error", lambda *_: 0.0)
    with pytest.raises(Biased):
        assert_shifted_ring()


def test_tables_add_up_to_the_density_of_a_block_model():
    first, second = np.triu_indices(12, 1)
    rng = np.random.default_rng(0)
    with pm.Model():
        m, p = pm.DiscreteUniform("m", 1, [2, 3] * 6, shape=12), pm.Beta("p", 2, 3, shape=(4, 4))
        pm.Bernoulli("y", p[m[first], m[second]], observed=rng.integers(2, size=len(first)))
        step = cc.FrozenCCStep([m, p], strategy="dependent")
    move, target = step._plan.move._dragging, step._plan.target
    levels, z = rng.integers([2, 3] * 6, size=(5, 12)), rng.normal(size=(5, 16))
    cells = np.take_along_axis(move.factors.tables(target, z), move.factors.cells(levels), 1)
    found = cells.sum(1) + move._rest.log_density(levels + 1, z)
    np.testing.assert_allclose(found, target.log_density(levels + 1, z))


def test_a_difference_of_scaled_sums_is_taken_apart():
    with pm.Model():
        m = pm.Bernoulli("m", 0.5, shape=20)
        ties = [(m[lag:] * m[:-lag]).sum() for lag in (1, 2, 3)]
        pm.Potential("ties", 0.3 * ties[0] - 0.2 * (ties[1] - 3 * ties[2]))
        assert "tables" in cc.FrozenCCStep([m])._plan.move.description


def test_a_term_whose_length_another_step_changes():
    with pm.Model() as model:
        m, n = pm.Bernoulli("m", 0.5, shape=8), pm.DiscreteUniform("n", 1, 3)
        tilts = pt.as_tensor([0.0, 0.5, -1.0])[:n].sum()
        pm.Potential("tie", (m * pt.roll(m, 1)).sum() + tilts)
        result = run([cc.FrozenCCStep([m]), cc.FrozenCCStep([n])], model, 1000)
    every = np.array(list(product((0, 1), repeat=8)))
    exact = special.softmax((every * np.roll(every, 1, 1)).sum(1))
    assert_mean(values(result, "m").sum(-1), exact @ every.sum(1))
    assert_mean(values(result, "n"), special.softmax([0, 0.5, -0.5]) @ [1, 2, 3])


@pytest.mark.long
def test_the_rates_of_guessing_and_slipping_mix_beside_hidden_skills():
    """Each answer needs two of a pupil's four skills. Without dragging, the rates hardly move."""
    rng, (first, second) = np.random.default_rng(0), np.triu_indices(4, 1)
    truth = rng.binomial(1, 0.6, (40, 4))
    right = rng.binomial(1, special.expit(4 * truth[:, first] * truth[:, second] - 2))
    with pm.Model() as model:
        m = pm.Bernoulli("m", pm.Beta("share", 2, 2, shape=4), shape=(40, 4))
        guess, slip = pm.Beta("guess", 1, 5), pm.Beta("slip", 1, 5)
        pm.Bernoulli("y", pt.switch(m[:, first] * m[:, second], 1 - slip, guess), observed=right)
        result = run(cc.FrozenCCStep([m]), model, 1000, tune=300)
    for name in ("guess", "slip"):
        assert az.ess(special.expit(values(result, f"{name}_logodds__")), method="mean") > 150
