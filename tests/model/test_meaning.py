"""Where PyMC's density is not the distribution's: the right answer, or a refusal by name."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from harness import assert_mean, run, values
from multilevel import assert_close
from pymc.distributions import transforms
from scipy import sparse, special, stats

import pymc_cc as cc
from pymc_cc._evidence import IndexPrior
from pymc_cc._evidence.prior_mass import PriorPart
from pymc_cc._model import cut_parts, read_model, read_potentials
from pymc_cc._model.caveats import caveats_of, checked_caveats
from pymc_cc._model.distributions.measures import Measure, observed_measures, observed_weights

PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
ISLANDS = np.kron(np.eye(2, dtype=int), [[0, 1], [1, 0]])


def evidence(model):
    return cc.evidence(model, random_seed=1, progressbar=False, precision=0.02)


def bearing_evidence(y, kappa):
    """Of one observation round an angle whose prior is VonMises(0, 1)."""
    joined = abs(1 + kappa * np.exp(1j * np.asarray(y)))
    return np.log(special.i0(joined) / (2 * np.pi * special.i0(1) * special.i0(kappa))).sum()


def test_angles_on_both_sides_of_the_seam():
    y = [3.1, -3.0, 0.4]
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 0, 1, shape=3), 30, observed=y)
    assert_close(evidence(model), bearing_evidence(y, 30))


@pytest.mark.long
def test_a_step_crosses_the_seam():
    with pm.Model() as model:
        m, angle = pm.Bernoulli("m", 0.5), pm.VonMises("angle", 0, 1)
        pm.VonMises("y", pt.switch(m, angle, 2.6), 30, observed=3.1)
        result = run(cc.FrozenCCStep([m]), model)
        exact = bearing_evidence(3.1, 30) - stats.vonmises.logpdf(3.1, 30, 2.6)
        assert_close(cc.bayes_factor(result, "m", 1, 0), exact)
    on, drawn = values(result, "m"), values(result, "angle_circular__")
    assert_mean(on, special.expit(exact))
    joined = 1 + 30 * np.exp(3.1j)
    beyond = stats.vonmises.sf(np.pi - np.angle(joined), abs(joined))
    assert_mean(np.sin(drawn[on == 1]) < 0, beyond)


def test_half_a_turn_that_the_circular_transform_cuts_off_is_noted():
    with pm.Model() as model:
        angle = pm.Uniform("x", 0, 2 * np.pi, default_transform=transforms.circular, initval=1)
        pm.VonMises("y", angle, 50, observed=1.5)
    found = evidence(model)
    assert_close(found, -np.log(np.pi))
    assert "'x' is cut to the angles from -pi to pi" in found.notes[0]


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.filterwarnings("ignore:Input has data type int64:FutureWarning")
def test_a_car_on_a_sparse_map():
    y, precision = [0.4, -0.3, 0.8], np.diag([1, 2, 1]) - PATH / 2
    with pm.Model() as model:
        pm.CAR("y", np.zeros(3), sparse.csr_matrix(PATH, dtype=float), 0.5, 1.0, observed=y)
    assert_close(evidence(model), stats.multivariate_normal.logpdf(y, cov=np.linalg.inv(precision)))


def spike_and_slab(name, **options):
    parts = [pm.DiracDelta.dist(0.0), pm.Normal.dist()]
    return pm.Mixture(name, [0.5, 0.5], parts, **options)


def clipped(size):
    return pt.clip(pm.Normal.dist(size=size), 0, 1)


def read_missing_values():
    x = pm.Censored("x", pm.Normal.dist(), lower=0, observed=[0.5, np.nan])
    pm.Normal("y", x, observed=[0, 1])


REFUSED = {
    "'x' has a point mass": lambda: spike_and_slab("x"),
    "'z' has a point mass": lambda: pm.CustomDist("z", dist=clipped, initval=0.5),
    "'y' lie on a point mass": lambda: spike_and_slab("y", observed=[0, 0.5]),
    "'x_unobserved' may fall on a point mass": read_missing_values,
    "'x' is the chain": lambda: pm.Uniform("x", -3, 3, transform=transforms.circular),
    r"\['flat'\] in the model could not be measured": lambda: pm.CustomDist(
        "flat", logp=lambda x: -pt.log(x), transform=transforms.log, initval=1
    ),
    "'x' has islands": lambda: pm.ICAR("x", W=ISLANDS),
    r"'y' leaves out a constant that depends on \['s'\]": lambda: pm.ICAR(
        "y", W=PATH, sigma=pm.HalfNormal("s"), observed=[-1, 0, 1]
    ),
}


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pm.Model() as model:
        REFUSED[message]()
    with pytest.raises(ValueError, match=message):
        evidence(model)


def test_the_tilt_of_an_icar_draws_a_warning():
    with pm.Model() as model:
        pm.ICAR("x", W=PATH, sigma=pm.HalfNormal("s"))
    (caveat,) = caveats_of(model)
    assert "multiply an ICAR with sigma=1" in caveat.text
    assert caveat.severity == "problem"


def test_total_size_draws_a_warning_on_both_routes():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        pm.Normal("y", m * pm.Normal("mu"), observed=[0.1, 0.4], total_size=6)
        result = run(cc.FrozenCCStep([m]), model, 500)
        for estimate in (lambda: evidence(model), lambda: cc.bayes_factor(result, "m", 1, 0)):
            with pytest.warns(cc.UnreliableEstimateWarning, match="'y' to the power 3"):
                estimate()


def test_measures_and_weights():
    def weighted(value, mu):
        return np.array([1, 2]) * pm.logp(pm.Normal.dist(mu), value)

    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Censored("top", pm.Poisson.dist(2), lower=None, upper=4, observed=[1, 4])
        pm.Dirichlet("shares", [1, 1], observed=[0.3, 0.7])
        parts = [pm.DiracDelta.dist(0.0), pm.LogNormal.dist(mu)]
        pm.Mixture("spend", [0.5, 0.5], parts, observed=[0, 2])
        pm.CustomDist("own", mu, logp=weighted, observed=[0.5, 1])
    assert {name: x.tolist() for name, x in observed_measures(model).items()} == {
        "top": [Measure.COUNT, Measure.CENSORED],
        "shares": [Measure.LENGTH, Measure.TIED],
        "spend": [Measure.COUNT, Measure.LENGTH],
        "own": [Measure.UNKNOWN] * 2,
    }
    assert [x.tolist() for x in observed_weights(model).values()] == [[1, 1]] * 3 + [[1, 2]]


def test_a_prior_without_its_constant_is_measured_and_noted():
    with pm.Model() as model:
        pm.Normal("y", pm.CustomDist("x", logp=lambda x: -(x**2) / 2), observed=1.0)
    found = evidence(model)
    assert_close(found, stats.norm.logpdf(1, 0, 2**0.5))
    assert "its log mass is 0.9" in found.notes[0]


OWN_LIKELIHOODS = {
    "whole normal": (lambda y, a: -((y - a) ** 2 + np.log(2 * np.pi)) / 2, [0.3, 1.2], False),
    "bare normal": (lambda y, a: -((y - a) ** 2) / 2, [0.3, 1.2], True),
    "exponential with no bound": (lambda y, a: a - pt.exp(a) * y, [0.3, 1.2], False),
    "whole Poisson": (lambda y, a: y * a - pt.exp(a) - pt.gammaln(y + 1), [0, 3], False),
    "bare Poisson": (lambda y, a: y * a - pt.exp(a), [0, 3], True),
}


@pytest.mark.parametrize("name", OWN_LIKELIHOODS)
def test_a_likelihood_without_its_constant_is_noted(name):
    logp, data, is_noted = OWN_LIKELIHOODS[name]
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("a", 1), logp=logp, observed=data)
    assert len(checked_caveats(model, "it")) == is_noted


def in_order(x):
    pm.Potential("order", pt.switch(x[0] < x[1], 0, -np.inf))


def ordered(family, *parameters, initval):
    return family(
        "x", *parameters, shape=len(initval), transform=transforms.ordered, initval=initval
    )


MASSES = {
    "vague Gammas": (lambda: in_order(pm.Gamma("x", 0.001, 0.001, shape=2)), 1 / 2),
    "vague variances": (lambda: in_order(pm.InverseGamma("x", 0.001, 0.001, shape=2)), 1 / 2),
    "vague Betas": (lambda: in_order(pm.Beta("x", 0.01, 0.01, shape=2)), 1 / 2),
    "sparse shares": (lambda: in_order(pm.Dirichlet("x", np.full(3, 0.005))), 1 / 2),
    "unlike in order": (lambda: ordered(pm.Exponential, [1, 3], initval=[1, 2]), 1 / 4),
    "bounded": (lambda: pm.Normal("x", transform=transforms.Interval(0, 1), initval=0.5), 0.34134),
    "invalid chance": (lambda: pm.Bernoulli("x", pm.Normal("p", 0.5, 0.5), shape=40), 0.68269),
    "invalid scale, in order": (
        lambda: ordered(pm.Normal, 0, pm.Normal("s", 1, 1), initval=[0, 1]),
        0.84134,  # the constant for the order is in the term
    ),
    "invalid parent of a cut": (
        lambda: in_order(pm.Normal("x", 0, pm.Normal("s", 1, 1), shape=2)),
        0.84134 / 2,
    ),
}


@pytest.mark.parametrize("name", MASSES)
def test_masses_by_counting(name, monkeypatch):
    monkeypatch.delattr(PriorPart, "_integrated")
    build, exact = MASSES[name]
    with pm.Model() as model:
        build()
    graph = read_model(model)
    (terms,) = cut_parts(graph, read_potentials(model, None))
    assert_mass(PriorPart(graph, terms).log_mass({}, np.random.default_rng(0)), np.log(exact))


def assert_mass(found, exact):
    assert found.mcse < 0.005
    assert found.log == pytest.approx(exact, abs=4.5 * found.mcse)


def test_identical_elements_in_order_need_no_counting():
    with pm.Model() as model:
        x = ordered(pm.HalfNormal, pm.Exponential("s", 1), initval=np.arange(1.0, 13))
    graph = read_model(model)
    assert not cut_parts(graph, {})
    assert graph.priors[x.name].log_constant == pytest.approx(special.gammaln(13))


def markov_chain(length):
    def path(first, size):
        def step(before):
            after = pm.Bernoulli.dist(0.1 + 0.6 * before)
            return after, pm.pytensorf.collect_default_updates([after])

        return pytensor.scan(step, outputs_info=[first], n_steps=length)[0]

    pm.CustomDist("z", np.int64(0), dist=path, signature="()->(t)", initval=[0] * length)


def chain_as_a_potential(length):
    z = pm.Bernoulli("z", 0.5, shape=length)
    pm.Potential("chain", pm.logp(pm.Bernoulli.dist(0.1 + 0.6 * pt.concatenate([[0], z[:-1]])), z))


@pytest.mark.parametrize(
    ("build", "length"),
    [
        (markov_chain, 5),
        pytest.param(markov_chain, 20, marks=pytest.mark.long),
        pytest.param(chain_as_a_potential, 40, marks=pytest.mark.long),
    ],
)
def test_inclusion_priors_are_marginal(build, length):
    with pm.Model() as model:
        build(length)
    potentials = {x.name: "prior" for x in model.potentials}
    found, errors = IndexPrior(model, ["z"], potentials).inclusion(list(np.arange(length)[:, None]))
    assert errors.max() < 0.01
    assert (np.abs(found - (1 - 0.6 ** np.arange(1, length + 1)) / 4) < 4.5 * errors + 1e-9).all()


def test_inclusion_priors_of_indicators_that_read_each_other():
    with pm.Model() as model:
        main = pm.Bernoulli("main", pm.Beta("p", 1, 3), shape=2)
        pm.Bernoulli("both", 0.8 * main.prod())
    groups = [np.array(x) for x in ([0], [2], [0, 1], [0, 2])]
    found, errors = IndexPrior(model, ["main", "both"], None).inclusion(groups)
    assert (np.abs(found - [0.25, 0.08, 0.4, 0.25]) < 4.5 * errors).all()
