"""A Potential is read alike at every size of data, and a doubtful reading is never silent."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import run
from many_rows import mean_evidence
from multilevel import assert_close
from scipy import stats

import pymc_cc as cc
from pymc_cc._evidence import IndexPrior
from pymc_cc._model import read_potentials

LOGS = np.random.default_rng(0).normal(3, 1, 3000)
JACOBIAN = -LOGS.sum()
QUIET = {"random_seed": 1, "progressbar": False}
PRIOR, LIKELIHOOD = (True, False), (False, False)
PERHAPS_PRIOR, PERHAPS_LIKELIHOOD = (True, True), (False, True)

READINGS = {
    "no constant": (lambda v: pt.constant(0.0), LIKELIHOOD),
    "round constant": (lambda v: pt.constant(-1e10), LIKELIHOOD),
    "positive constant": (lambda v: pt.constant(-JACOBIAN), LIKELIHOOD),
    "constant by row": (lambda v: pt.full(3000, -1000.0), LIKELIHOOD),
    "constant of Data": (lambda v: -pm.Data("logs", LOGS).sum(), LIKELIHOOD),
    "constant of the observed": (lambda v: pt.switch(v["y"] > 0, -1e4, 0), LIKELIHOOD),
    "constraint": (lambda v: pt.switch(v["b"] > 0, 0, -np.inf), PRIOR),
    "typed penalty": (lambda v: pt.switch(v["b"] > 0, 0, -1e6), PRIOR),
    "typed nines": (lambda v: -9999 * (v["b"] < 0), PRIOR),
    "lowest float": (lambda v: pt.switch(v["b"] > 0, 0, np.finfo(float).min), PRIOR),
    "index ruled out": (lambda v: pt.switch(pt.eq(v["k"], 2), -1e10, 0), PRIOR),
    "product of indicators": (lambda v: -1e10 * v["m"] * (1 - v["n"]), PRIOR),
    "finite, of indices": (lambda v: -1000.0 * v["m"] * v["n"], PERHAPS_PRIOR),
    "tilt": (lambda v: -2.0 * v["k"], PERHAPS_PRIOR),
    "switched Jacobian": (lambda v: pt.switch(v["m"], JACOBIAN, 0), PERHAPS_LIKELIHOOD),
    "switched, round": (lambda v: pt.switch(v["m"], -1000, 0), PERHAPS_LIKELIHOOD),
    "switched, positive": (lambda v: -JACOBIAN * v["m"], PERHAPS_LIKELIHOOD),
    "switched by row": (lambda v: -LOGS * v["m"], PERHAPS_LIKELIHOOD),
    "one for each value": (
        lambda v: pt.as_tensor(JACOBIAN * np.arange(1, 7))[v["k"] - 1],
        PERHAPS_LIKELIHOOD,
    ),
    "of a parameter": (lambda v: (v["b"] - 1) * LOGS.sum(), PERHAPS_LIKELIHOOD),
    "switched by a parameter": (lambda v: (v["b"] > 0) * JACOBIAN, PERHAPS_LIKELIHOOD),
    "inside a constraint": (lambda v: pt.switch(v["b"] > 0, JACOBIAN, -np.inf), PERHAPS_LIKELIHOOD),
    "added to a constraint": (lambda v: pt.log(v["b"] > 0) - 1000, PERHAPS_LIKELIHOOD),
}


@pytest.mark.parametrize("name", READINGS)
def test_readings(name):
    write, expected = READINGS[name]
    with pm.Model() as model:
        pm.Bernoulli("m", 0.5), pm.Bernoulli("n", 0.5), pm.DiscreteUniform("k", 1, 6)
        pm.Normal("y", pm.Normal("b"), observed=LOGS)
        pm.Potential("it", write(model))
    reading = read_potentials(model, None)["it"]
    assert (reading.is_prior, reading.doubtful) == expected


def on_a_scale(y, *potentials, family=pm.Normal, scale=1):
    with pm.Model() as model:
        b = pm.Normal("b")
        family("y", scale * b, scale, observed=y)
        for position, write in enumerate(potentials):
            pm.Potential(f"term{position}", write(b))
    return model


@pytest.mark.parametrize("scale", [None, 1000, 0.001])
def test_the_jacobian_that_compare_advises_gives_a_factor_of_one(scale):
    plain = on_a_scale(np.exp(LOGS), family=pm.LogNormal) if scale is None else on_a_scale(LOGS)
    y, scale = LOGS * (scale or 1), scale or 1
    with pytest.raises(ValueError, match="log Jacobian") as error:
        cc.compare({"plain": plain, "other": on_a_scale(y, scale=scale)}, **QUIET)
    advised = pt.constant(float(re.search(r"pt.constant\((.*?)\)", str(error.value))[1]))
    found = cc.compare(
        {"plain": plain, "other": on_a_scale(y, lambda b: advised, scale=scale)}, **QUIET
    )
    assert_close(found.bayes_factor("other", "plain"), 0)


def test_the_jacobian_of_many_rows_is_advised_and_checked_to_its_decimals():
    def compared(*potentials):
        with pm.Model() as plain:
            pm.Normal("y", observed=y)
        with pm.Model() as scaled:
            pm.Normal("y", 0, 1e30, observed=1e30 * y)
            for x in potentials:
                pm.Potential("jacobian", pt.constant(x, dtype="float64"))
        return cc.compare({"plain": plain, "scaled": scaled}, **QUIET)

    y = np.random.default_rng(0).normal(size=20_000)
    exact = len(y) * np.log(1e30)
    with pytest.raises(ValueError, match="log Jacobian") as error:
        compared(exact + 0.02)
    advised = float(re.search(r"pt.constant\((.*?)\)", str(error.value))[1])
    assert abs(advised - exact) < 1e-4
    assert abs(compared(advised).bayes_factor("scaled", "plain").log) < 0.01


def test_a_jacobian_and_a_constraint_are_told_to_part():
    def positive(b):
        return pt.switch(b > 0, 0, -np.inf)

    with pytest.warns(cc.UnreliableEstimateWarning, match="two Potentials"):
        cc.evidence(on_a_scale(LOGS, lambda b: positive(b) + JACOBIAN), precision=0.05, **QUIET)
    parted = on_a_scale(LOGS, positive, lambda b: pt.constant(JACOBIAN))
    found = cc.evidence(parted, precision=0.02, **QUIET)
    assert_close(found, mean_evidence(LOGS) + JACOBIAN + np.log(2))


def test_a_jacobian_under_an_index():
    def either(y, m, b):
        return pt.switch(m, pm.logp(pm.Normal.dist(b), pt.log(y)), pm.logp(pm.LogNormal.dist(b), y))

    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.3)
        pm.CustomDist("y", m, pm.Normal("b"), logp=either, observed=np.exp(LOGS))
        pm.Potential("jacobian", pt.switch(m, JACOBIAN, 0))
        pm.Potential("units", pt.constant(-5000.0))
        result = run(cc.FrozenCCStep([m]), model, 1000)
        with pytest.warns(cc.UnreliableEstimateWarning, match="'jacobian' changes too much"):
            assert_close(cc.bayes_factor(result, "m", 1, 0), 0)
        assert_close(cc.bayes_factor(result, "m", 1, 0, potentials={"jacobian": "likelihood"}), 0)


def test_the_level_of_a_potential_that_is_prior_does_not_matter():
    with pm.Model() as model:
        p = pm.Uniform("p")
        pm.Bernoulli("m", p, shape=8)
        pm.Potential("tilt", pt.log(p) - 5000)
    found, error = IndexPrior(model, ["m"], {"tilt": "prior"}).inclusion([np.array([0])])
    assert abs(found - stats.beta.mean(2, 1)) < 4.5 * error < 0.01


def test_a_potential_that_widens_a_prior():
    model = on_a_scale(LOGS, lambda b: b**2 / 2 - b**2 / 18)
    found = cc.evidence(model, precision=0.1, potentials={"term0": "prior"}, **QUIET)
    assert_close(found, mean_evidence(LOGS, 3))
