"""Our log density equals PyMC's, across its distributions and far into the tails."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from harness import assert_mean, assert_posterior, check, run
from models import normalise
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Op
from scipy import sparse, special, stats

import pymc_cc as cc
from pymc_cc._model import GammaGraph, Index, ModelGraph, Target, as_simplex

TABLE = np.random.default_rng(0).normal(size=(5, 3))
REAL, POSITIVE, COUNTS = TABLE[:, 0], np.abs(TABLE[:, 1]) + 0.1, np.array([0, 1, 2, 1, 3])
PATH = np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]])


class Dot(Op):
    """A user's own op that has the name of one of PyTensor's."""

    def make_node(self, a, b):
        return Apply(self, [a, b], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(np.abs(inputs[0] - inputs[1]).sum())


def normal(mean):
    return pm.Normal("y", mean, observed=REAL)


# Each takes a real, a positive and a unit parameter.
LIKELIHOODS = {
    "skew t": lambda a, s, p: pm.SkewStudentT("y", a=s, b=2, mu=a, sigma=p, observed=REAL),
    "ex-Gaussian": lambda a, s, p: pm.ExGaussian("y", a, s, nu=p, observed=REAL),
    "Rice": lambda a, s, p: pm.Rice("y", nu=s + a**2, sigma=p, observed=POSITIVE),
    "censored": lambda a, s, p: pm.Censored(
        "y", pm.StudentT.dist(s, mu=a), None, 0.5, observed=np.minimum(REAL, 0.5)
    ),
    "truncated": lambda a, s, p: pm.Truncated("y", pm.Poisson.dist(s), 0, 9, observed=COUNTS),
    "hurdle": lambda a, s, p: pm.HurdleNegativeBinomial("y", p, mu=s, alpha=2, observed=COUNTS),
    "ordinal": lambda a, s, p: pm.OrderedProbit(
        "y", a * REAL, pt.stack([-s, 0, s]), observed=COUNTS
    ),
    "multivariate t": lambda a, s, p: pm.MvStudentT(
        "y", nu=3, mu=a * np.ones(3), scale=s * np.eye(3) + p, observed=TABLE
    ),
    "spatial": lambda a, s, p: pm.CAR("u", a * np.ones(3), PATH, p, s),
    "autoregressive": lambda a, s, p: pm.AR(
        "y", pt.stack([a, p]), s, init_dist=pm.Normal.dist(shape=2), observed=REAL
    ),
    "Gaussian process": lambda a, s, p: pm.gp.Marginal(
        cov_func=s * pm.gp.cov.Matern52(1, ls=p)
    ).marginal_likelihood("y", REAL[:, None], POSITIVE, sigma=p),
    "sparse design": lambda a, s, p: normal(
        pytensor.sparse.dot(sparse.csr_matrix(TABLE), pt.stack([a, s, p]))
    ),
    "crossed bounds": lambda a, s, p: normal(pt.clip(a, s, p)),
    "namesake op": lambda a, s, p: normal(Dot()(a * REAL, s * REAL)),
}


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_against_pymc(name):
    with pm.Model() as model:
        a = pm.Normal("a") * (1 + pm.Bernoulli("m", 0.5))
        LIKELIHOODS[name](a, pm.LogNormal("s", 0, 0.3), pm.Beta("p", 5, 5))
    graph = ModelGraph(model)
    target = Target(graph, Index(graph, [graph.parameters["m"]]), set(graph.parameters) - {"m"})
    space = target.space
    m = np.array([[0], [1]] * 3)
    z = space.initial + np.random.default_rng(1).normal(0, 0.5, (6, space.dim))
    reference, rows = model.compile_logp(mode=Mode("py", "fast_compile")), target.values(m, z)
    with np.errstate(all="ignore"):
        expected = [
            reference({p.value.name: rows[name][i] for name, p in graph.parameters.items()})
            for i in range(6)
        ]
    assert np.isfinite(expected).all()
    # PyMC leaves this constant out of a CAR on three regions in a row.
    constant = (np.log(2) - 3 * np.log(2 * np.pi)) / 2 if name == "spatial" else 0
    np.testing.assert_allclose(target.log_density(m, z) - constant, expected, 1e-6)


def test_a_probability_whose_mass_rounds_to_one():
    with pm.Model() as model:
        chance = pt.switch(pm.Bernoulli("m", 0.5), pm.Beta("p", 0.01, 0.01), 0.8)
        pm.Binomial("y", 3, chance, observed=3)
    evidence = special.betaln(3.01, 0.01) - special.betaln(0.01, 0.01)
    check(model, normalise([3 * np.log(0.8), evidence]))


def test_prior_draws_on_a_huge_scale():
    with pm.Model() as model:
        size = pm.LogNormal("size", 120 + pm.Bernoulli("m", 0.5), 1)
        pm.Normal("y", pt.log(size), 1, observed=122.0)
    exact = normalise(stats.norm.logpdf(122, [120, 121], 2**0.5))
    check(model, exact, pseudo_priors="prior", candidates=4)


@pytest.mark.long
def test_a_forward_algorithm_whose_likelihood_underflows():
    emissions = np.random.default_rng(2).normal(-30, 1, (40, 2))
    transitions = np.log([[[0.5, 0.5], [0.5, 0.5]], [[0.6, 0.4], [0.4, 0.6]]])
    with pm.Model() as model:
        forward = pytensor.scan(
            lambda emitted, before, step: pt.logsumexp(before[:, None] + step, 0) + emitted,
            pt.as_tensor(emissions),
            pt.zeros(2),
            pt.as_tensor(transitions)[pm.Bernoulli("m", 0.5)],
            return_updates=False,
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))
        result = run(cc.FrozenCCStep(["m"]), model)
    exact = np.zeros((2, 2))
    for emitted in emissions:
        exact = special.logsumexp(exact[:, :, None] + transitions, 1) + emitted
    assert_posterior(result, normalise(special.logsumexp(exact, 1)))


def test_a_dirichlet_seen_as_gammas_keeps_its_prior_and_its_effect():
    shapes, rng = np.array([0.5, 2.0, 3.0]), np.random.default_rng(0)
    with pm.Model() as model:
        pm.Multinomial("y", 4, pm.Dirichlet("w", shapes), observed=[1, 0, 3])
    graph = GammaGraph(ModelGraph(model), ["w"])
    target, m = Target(graph, Index(graph, []), ["w"]), np.zeros((1, 0), int)
    z = rng.normal(size=(4, 3))
    np.testing.assert_allclose(target.to_natural(m, z, ["w"])["w"], np.exp(z))
    exact = stats.loggamma.logpdf(z, shapes).sum(1)
    exact += stats.multinomial.logpmf([1, 0, 3], 4, special.softmax(z, 1))
    np.testing.assert_allclose(target.log_density(m, z), exact)
    point = {"w": as_simplex(z[0])[None]}
    drawn = np.vstack([graph.with_gammas(point, rng)["w"] for _ in range(400)])
    np.testing.assert_allclose(as_simplex(drawn[0]), point["w"][0])
    assert_mean(np.exp(drawn).sum(1), shapes.sum())
