"""Inclusion Bayes factors, against enumeration."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import sample
from models import linear_evidence
from scipy import special

import pymc_cc as cc

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(3, 25))
Y = [0.4, 0.3, 0.3] @ DESIGN + RNG.normal(size=25)
MODELS = np.array(list(product((0, 1), repeat=3)))
EVIDENCE = np.exp([linear_evidence(Y, row[:, None] * DESIGN, 0.5) for row in MODELS])
SIZES = MODELS.sum(1)


def heredity():
    m = pm.Bernoulli("m", 0.5, dims="term")
    pm.Potential("heredity", pt.switch(m[2] <= m[0] * m[1], 0, -np.inf))
    return m


PRIORS = {
    "fixed": (lambda: pm.Bernoulli("m", 0.3, dims="term"), 0.3**SIZES * 0.7 ** (3 - SIZES)),
    "hyperprior": (
        lambda: pm.Bernoulli("m", pm.Beta("rate", 1, 2), dims="term"),
        special.beta(1 + SIZES, 5 - SIZES),
    ),
    "heredity": (heredity, 1.0 * (MODELS[:, 2] <= MODELS[:, 0] * MODELS[:, 1])),
}


def assert_factors(table, prior, included):
    for (_, row), on in zip(table.iterrows(), included, strict=True):
        exact = np.log([prior[x] @ EVIDENCE[x] / prior[x].sum() for x in (on, ~on)]) @ [1, -1]
        assert row["mcse"] < 0.1 and abs(row["log_bayes_factor"] - exact) <= 4.5 * row["mcse"]
        assert abs(row["prior"] - prior[on].sum() / prior.sum()) < 0.005


@pytest.mark.parametrize("name", PRIORS)
def test_indicators_and_groups(name):
    indicators, prior = PRIORS[name]
    with pm.Model(coords={"term": ["a", "b", "ab"]}) as model:
        pm.Normal("y", (indicators() * pm.Normal("beta", 0, 0.5, shape=3)) @ DESIGN, observed=Y)
        idata = sample(cc.FrozenCCStep(["m"]), 2000)
        table = cc.inclusion_bayes_factors(idata, "m")
    assert table.index.tolist() == ["a", "b", "ab"]
    assert_factors(table, prior, MODELS.T == 1)
    groups = {"b at all": ["b", "ab"], "just a": "a"}
    table = cc.inclusion_bayes_factors(idata, "m", groups, model=model)
    assert_factors(table, prior, [MODELS[:, 1:].any(1), MODELS[:, 0] == 1])
    with pytest.raises(ValueError, match="'c' in group 'g' is not an indicator"):
        cc.inclusion_bayes_factors(idata, "m", {"g": ["c"]}, model=model)


def test_an_indicator_that_is_never_off_is_not_given_a_figure():
    with pm.Model():
        m = pm.Bernoulli("m", 0.5, shape=2)
        pm.Normal("y", m * np.array([30.0, 1.0]), observed=[30.0, 1.0])
        idata = sample(cc.FrozenCCStep([m]), chains=4)
        with pytest.warns(cc.UnreliableEstimateWarning, match="too nearly certain"):
            assert np.isinf(cc.inclusion_bayes_factors(idata, "m")["mcse"]).tolist() == [
                True,
                False,
            ]


def test_a_term_across_the_models_of_a_comparison():
    models, prior = {}, 0.5**SIZES
    for row in MODELS:
        with pm.Model() as models[str(row)]:
            terms = [pm.Normal(name, 0, 0.5) * x for name, x, on in zip("abc", DESIGN, row) if on]
            pm.Normal("y", sum(terms), observed=Y)
    found = cc.compare(models, prior, random_seed=1, progressbar=False, precision=0.02)
    assert_factors(cc.inclusion_bayes_factors(found).loc[list("abc")], prior, MODELS.T == 1)
    table = cc.inclusion_bayes_factors(found, groups={"terms": ["a", "b"], "full": "[1 1 1]"})
    assert_factors(table, prior, [MODELS[:, :2].any(1), MODELS.all(1)])
