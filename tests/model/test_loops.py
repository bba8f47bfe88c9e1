"""Terms and variables that a Python loop made, one for each subject, are read as arrays."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_mean, run, values
from multilevel import assert_close
from pytensor.graph.traversal import toposort
from scipy import stats

import pymc_cc as cc
from pymc_cc._model import ModelGraph, with_loops_stacked

N = 20
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(N, 3, 2)), RNG.normal(size=(N, 3))


def rows_of_an_array():
    eta = pm.Normal("day", shape=3) + pm.Normal("z", shape=N)[:, None]
    for i in range(N):
        pm.Bernoulli(f"y{i}", logit_p=eta[i], observed=Y[i] > 0)


def ragged_slices():
    z, edges = pm.Normal("z", shape=2 * N), np.cumsum([0, *[1, 3] * (N // 2)])
    for i in range(N):
        own = z[edges[i] : edges[i + 1]]
        pm.Poisson(f"y{i}", pt.exp(own), observed=np.arange(edges[i + 1] - edges[i]) + i)


def centred_coefficients():
    mean, scale = pm.Normal("mean", shape=2), pm.HalfNormal("scale")
    for i in range(N):
        beta, noise = pm.Normal(f"beta{i}", mean, scale, shape=2), pm.Gamma(f"noise{i}", 2 + i, 3)
        pm.Normal(f"y{i}", X[i] @ beta + beta[0], noise, observed=Y[i])


def priors_in_a_list():
    scales = [pm.HalfStudentT(f"scale{i}", 3, 1) for i in range(N)]
    z = pt.stack([pm.Normal(f"z{i}", 0, scale) for i, scale in enumerate(scales)])
    pm.Normal("y", z[:, None], observed=Y)


def flags_and_mixtures():
    share = pm.Beta("share", 2, 2)
    for i in range(N):
        centres = pt.stack([pm.Bernoulli(f"flag{i}", share), 2 * share])
        pm.NormalMixture(f"y{i}", [0.3, 0.7], centres, 1, observed=Y[i])


def potentials():
    z = pm.Normal("z", shape=N)
    for i in range(N):
        pm.Potential(f"y{i}", -((Y[i] - z[i]) ** 2).sum())


@pytest.mark.parametrize(
    "spelling",
    [
        rows_of_an_array,
        potentials,
        *(
            pytest.param(x, marks=pytest.mark.long)
            for x in (ragged_slices, centred_coefficients, priors_in_a_list, flags_and_mixtures)
        ),
    ],
)
def test_a_loop_becomes_a_small_graph_with_pymcs_density(spelling):
    with pm.Model() as model:
        spelling()
    plain = ModelGraph(model)
    graph, rng = with_loops_stacked(plain, ()), np.random.default_rng(1)
    assert len(graph.parameters) <= 4 and len(graph.terms) <= 5
    assert len(list(toposort(list(graph.terms.values())))) < 6 * N
    point = graph.draw_prior(graph.parameters, {}, rng, 1)
    found = graph.evaluate(point)
    own = point if graph is plain else graph.unstacked(point)
    exact = plain.reference({p.value: own[name][0] for name, p in plain.parameters.items()})
    total = sum(found[term].sum() for term in graph.terms.values())
    np.testing.assert_allclose(total, sum(map(np.sum, exact)))


@pytest.mark.long
def test_the_evidence_and_the_draws_of_a_loop_keep_the_models_own_names():
    models = {}
    for scale in 1, 2:
        with pm.Model() as models[scale]:
            mean = pm.Normal("mean")
            for i in range(N):
                pm.Normal(f"y{i}", pm.Normal(f"z{i}", mean, scale), observed=Y[i, 0])
    found = cc.compare(models, random_seed=1, progressbar=False, cores=1, draws=300, precision=0.02)
    one, two = (1 + (1 + scale**2) * np.eye(N) for scale in (1, 2))
    exact = [stats.multivariate_normal.logpdf(Y[:, 0], cov=x) for x in (one, two)]
    assert_close(found.bayes_factor(1, 2), exact[0] - exact[1])
    means = (one - np.eye(N)) @ np.linalg.solve(one, Y[:, 0])
    for i in 0, 12:
        assert_mean(values(found.posteriors[1], f"z{i}"), means[i])


def test_a_step_on_a_loop_of_observed_variables():
    y = Y[:, 0] + 0.5
    with pm.Model() as model:
        effect = pm.Bernoulli("m", 0.5) * pm.Normal("effect")
        for i in range(N):
            pm.Normal(f"y{i}", effect, observed=y[i])
    odds = stats.multivariate_normal.pdf(y, cov=1 + np.eye(N)) / stats.norm.pdf(y).prod()
    result = run(cc.FrozenCCStep(["m"], model=model), model, 1000)
    assert_mean(values(result, "m"), odds / (1 + odds))
