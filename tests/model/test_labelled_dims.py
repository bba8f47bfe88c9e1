"""Models written with pymc.dims: the plain copy has their density, and every route takes them."""

import warnings
from itertools import product

import numpy as np
import pymc as pm
import pytest
from harness import assert_distribution, assert_mean, run, values
from models import normalise
from pytensor.compile.mode import Mode
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # they call themselves experimental
    import pymc.dims as pmd
    import pytensor.xtensor as px

COORDS = {"row": range(3), "part": list("abcd"), "other": list("abcd"), "rival": range(2)}
Y = np.array([0.5, 1, 0.2])
OBSERVED = pmd.as_xtensor(Y, dims=("row",))
BY_PART = pmd.as_xtensor(np.arange(1.0, 5), dims=("part",))
COV = pmd.as_xtensor(np.eye(4) + 0.5, dims=("part", "other"))


def log_evidence(cov):
    return stats.multivariate_normal.logpdf(Y, cov=np.eye(3) + cov)


def assert_close(factor, right):
    assert factor.log_mcse < 0.05
    assert abs(factor.log - right) <= 4.5 * factor.log_mcse + 1e-3


# Each is given a positive parent. The flag says that the prior is known to have mass one.
PRIORS = {
    "transposed": (lambda s: pmd.Gamma("x", BY_PART, s, dims=("part", "row")), True),
    "interval": (lambda s: pmd.Uniform("x", -1, 2, dims="row"), True),
    "unit": (lambda s: pmd.Beta("x", s, 2, dims="row"), True),
    "simplex": (lambda s: pmd.Dirichlet("x", s * BY_PART, core_dims="part"), True),
    "zero sum": (lambda s: pmd.ZeroSumNormal("x", s, core_dims="part", dims=("row", "part")), True),
    "correlated": (
        lambda s: pmd.MvNormal("x", BY_PART, s * COV, core_dims=("part", "other")),
        True,
    ),
    "core axis first": (
        lambda s: pmd.Dirichlet("x", s * BY_PART, core_dims="part", dims=("part", "row")),
        False,
    ),
    "censored": (
        lambda s: pmd.Censored("x", pmd.Normal.dist(0, s), upper=9, dims="row"),
        False,
    ),
    "plain child": (lambda s: pm.Normal("x", 0, s.values, dims="row"), True),
}


@pytest.mark.filterwarnings("ignore:Support point not defined")
@pytest.mark.parametrize("name", PRIORS)
def test_the_density_is_pymcs(name):
    prior, is_normalised = PRIORS[name]
    with pm.Model(coords=COORDS) as model:
        x = prior(pmd.HalfNormal("s") * pmd.as_xtensor(pm.LogNormal("t")))
        mean = pmd.Deterministic(
            "mean", pmd.as_xtensor((x**2).sum()) * pmd.Data("w", Y, dims="row")
        )
        pmd.Normal("y", mean, 1, observed=pmd.Data("seen", Y, dims="row"))
        pmd.Potential("tilt", -mean / 7)
    graph, rng = ModelGraph(model), np.random.default_rng(0)
    point = {key: x + rng.normal(0, 0.3, x.shape) for key, x in model.initial_point().items()}
    rows = {key: np.array([point[p.value.name]]) for key, p in graph.parameters.items()}
    found = sum(term.sum() for term in PointFunction(graph, list(graph.terms.values()))(rows))
    assert found == pytest.approx(model.compile_logp(mode=Mode("py", "fast_compile"))(point))
    assert ("x" in graph.normalised) == is_normalised
    assert graph.parents("x") == {"s", "t"} or name == "interval"


INDICES = {
    "plain": lambda: pmd.as_xtensor(pm.Bernoulli("m", 0.3)),
    "Bernoulli": lambda: pmd.Bernoulli("m", 0.3),
    "Categorical": lambda: pmd.Categorical(
        "m", pmd.as_xtensor([0.7, 0.3], dims=("rival",)), core_dims="rival"
    ),
}


@pytest.mark.parametrize("name", [x for x in INDICES if x == "plain" or hasattr(pmd, x)])
def test_an_index(name):
    with pm.Model(coords=COORDS) as model:
        m, effect = INDICES[name](), pmd.LogNormal("b", 0, 1, dims="row")
        pmd.Normal("y", m * px.math.log(effect), 1, observed=OBSERVED)
        step = cc.FrozenCCStep([model["m"]])
        result = run(step, model)
    assert set(step.vars) == set(model.value_vars)
    right = log_evidence(np.eye(3)) - log_evidence(0)
    assert_close(cc.bayes_factor(result, "m", 1, 0, model=model), right)
    assert_mean(values(result, "m"), special.expit(right + special.logit(0.3)))


@pytest.mark.skipif(not hasattr(pmd, "Bernoulli"), reason="PyMC 5 has no labelled Bernoulli")
def test_indicators_and_new_data():
    design = np.array([[1.0, 0.5], [2, -1], [0, 1]])
    with pm.Model(coords=COORDS) as model:
        m, b = pmd.Bernoulli("m", 0.5, dims="rival"), pmd.Normal("b", dims="rival")
        x = pmd.Data("x", design + 3, dims=("row", "rival"))
        pmd.Normal("y", x.dot(m * b), 1, observed=OBSERVED)
        step = cc.FrozenCCStep([m])
        pm.set_data({"x": design})
        draws = values(run(step, model), "m")
    exact = [log_evidence(design * mask @ design.T) for mask in product((0, 1), repeat=2)]
    assert_distribution(draws @ [2, 1], normalise(exact))


def test_separate_models():
    models = {}
    for name in ("free", "positive"):
        with pm.Model(coords=COORDS) as models[name]:
            b = pmd.Normal("b")
            pmd.Normal("y", b, 1, observed=OBSERVED)
            if name == "positive":
                pmd.Potential("sign", px.math.where(b > 0, 0, -np.inf))
    result = cc.compare(models, random_seed=1, progressbar=False)
    right = np.log(2) + stats.norm.logcdf(Y.sum() / 2)
    assert_close(result.bayes_factor("positive", "free"), right)
    assert result.table.loc["free", "log_evidence"] == pytest.approx(log_evidence(1), abs=0.02)
