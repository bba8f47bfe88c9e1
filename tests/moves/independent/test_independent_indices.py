"""One index for each observation or group, independent given the shared variables."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_distribution, assert_mean, run, values
from models import normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._model.structure import groups
from pymc_cc._moves.independent import sources as _group_sources

CENTRES, WEIGHTS = np.array([-2.0, 0.0, 1.5]), np.array([0.3, 0.2, 0.5])
DATA = np.array([-1.1, 0.6, -0.9, 1.0])
STATES = np.array(list(product(range(3), repeat=4)))
LOG_JOINT = np.log(WEIGHTS) + stats.norm.logpdf(DATA[:, None], CENTRES, np.hypot(0.2, 1))


def mixture(data=DATA):
    with pm.Model(coords={"row": [f"r{i}" for i in range(len(data))]}) as model:
        m = pm.Categorical("m", WEIGHTS, dims="row")
        z = pm.Normal("z", pt.as_tensor(CENTRES)[m], pt.full(3, 0.2)[m], dims="row")
        pm.Normal("y", z, 1, observed=data)
    return model


def assert_joint(step, model, log_joint=LOG_JOINT, min_ess=300):
    result = run(step, model, 3000)
    assert step.strategy == "independent"
    exact = normalise(log_joint[np.arange(4), STATES].sum(1))
    assert_distribution(values(result, "m") @ [27, 9, 3, 1], exact, min_ess)
    return result


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cc.FrozenCCStep, {}),
        (cc.FrozenCCStep, {"pseudo_priors": "prior"}),
        (
            cc.FrozenCCStep,
            {"pseudo_priors": [stats.t(4, c, 0.25) for c in CENTRES], "candidates": 2},
        ),
        (cc.CarlinChibStep, {}),
        (cc.CarlinChibStep, {"refresh": "prior"}),
        (cc.CarlinChibStep, {"refresh": "random_walk"}),
    ],
)
@pytest.mark.long
def test_pairs_of_an_index_and_a_latent_value(kind, options):
    model = mixture()
    result = assert_joint(kind([model["m"]], model=model, **options), model)
    assert_mean(
        values(result, "z")[..., 0],
        special.softmax(LOG_JOINT[0]) @ (CENTRES + 0.04 * DATA[0]) / 1.04,
    )


def test_weights_under_the_wrong_pseudo_prior_fail(monkeypatch):
    def tilted(self, m, z, own, rng):
        rows = prior_candidates(self, m, z, own, rng)[0]
        return rows, self.groups.log_density(m, rows, with_priors=False) + 0.5 * rows

    prior_candidates = _group_sources.PriorSource.candidates
    monkeypatch.setattr(_group_sources.PriorSource, "candidates", tilted)
    with mixture() as model, pytest.raises(Biased):
        assert_joint(cc.FrozenCCStep([model["m"]], pseudo_priors="prior"), model)


@pytest.mark.parametrize("spelling", ["plain", "groups", "potential", "per-row table"])
@pytest.mark.parametrize("kind", [cc.FrozenCCStep, cc.IndexGibbsStep])
def test_allocations_without_a_latent_value(spelling, kind):
    sd = np.hypot(0.2, 1)
    with pm.Model() as model:
        m = pm.Categorical("m", WEIGHTS, shape=4)
        if spelling == "plain":
            pm.Normal("y", pt.as_tensor(CENTRES)[m], sd, observed=DATA)
        elif spelling == "groups":
            group = np.array([2, 0, 1, 3, 3, 0, 2, 1])
            pm.Normal("y", pt.as_tensor(CENTRES)[m[group]], sd * 2**0.5, observed=DATA[group])
        elif spelling == "potential":
            pm.Potential("y", pm.logp(pm.Normal.dist(pt.as_tensor(CENTRES)[m], sd), DATA).sum())
        else:
            pm.Potential("y", pt.as_tensor(LOG_JOINT - np.log(WEIGHTS))[np.arange(4), m])
    assert_joint(kind([m], model=model), model)


LOOKALIKES = {
    "a total": lambda m, z: pm.Normal("t", m.sum(), 1, observed=2.0),
    "a rare coupling": lambda m, z: pm.Potential("t", pt.switch(pt.all(pt.eq(m, 2)), 5.0, 0.0)),
    "a coupling that is zero at the start": lambda m, z: pm.Potential(
        "t", pm.Normal("k") * m[1:] * m[:-1]
    ),
    "neighbouring latent values": lambda m, z: pm.Normal(
        "t", z[1:] - z[:-1], 1, observed=np.zeros(3)
    ),
    "a shuffle": lambda m, z: pm.Normal("t", z[::-1] * m, 1, observed=np.zeros(4)),
    "a look-up by the index": lambda m, z: pm.Normal("t", z[m], 1, observed=np.zeros(4)),
    "a cumulative sum": lambda m, z: pm.Normal("t", pt.cumsum(m), 1, observed=np.zeros(4)),
    "correlated noise": lambda m, z: pm.MvNormal("t", z, np.eye(4) + 0.5, observed=np.zeros(4)),
}


@pytest.mark.parametrize("coupling", LOOKALIKES)
def test_indices_that_only_look_independent_are_refused(coupling):
    with mixture() as model:
        LOOKALIKES[coupling](model["m"], model["z"])
        with pytest.raises(ValueError, match="'m'.*cannot be shown to be independent"):
            cc.FrozenCCStep([model["m"], model["z"]], strategy="independent")


@pytest.mark.long
def test_a_lookalike_gets_its_joint_distribution():
    with mixture() as model:
        pm.Normal("t", model["m"].sum(), 0.7, observed=3.0)
        result = run(cc.FrozenCCStep([model["m"]]), model, 2000)
    exact = normalise(
        LOG_JOINT[np.arange(4), STATES].sum(1) + stats.norm.logpdf(3, STATES.sum(1), 0.7)
    )
    assert_distribution(values(result, "m") @ [27, 9, 3, 1], exact, min_ess=100)


@pytest.mark.parametrize("size", [{"dims": "row"}, {"shape": 6}])
def test_a_check_on_each_elements_scale_does_not_tie_them(size):
    with pm.Model(coords={"row": range(6)}):
        m, spread = pm.Bernoulli("m", 0.5, **size), pm.LogNormal("spread", shape=2)
        pm.Normal("y", pm.Normal("z", m, spread[m], **size), observed=np.arange(6), **size)
        assert cc.FrozenCCStep([m]).strategy == "independent"


def test_shared_variables_that_another_step_samples():
    rng = np.random.default_rng(1)
    y = rng.normal(2.0 * rng.binomial(1, 0.4, 60), 0.6)
    with pm.Model() as model:
        m, shift = pm.Bernoulli("m", 0.4, shape=60), pm.Normal("shift", 0, 3)
        pm.Normal("y", pm.Normal("z", shift * m, 0.5), 0.3, observed=y)
        step = cc.FrozenCCStep([m])
        result = run([step, pm.Slice([shift])], model, 2500)
    assert [v.name for v in step.vars] == ["m", "z"]
    grid, sd = np.linspace(0, 4, 801), np.hypot(0.5, 0.3)
    low, high = 0.6 * stats.norm.pdf(y, 0, sd), 0.4 * stats.norm.pdf(y, grid[:, None], sd)
    posterior = special.softmax(np.log(low + high).sum(1) - grid**2 / 18)
    assert_mean(values(result, "shift"), posterior @ grid)
    assert_mean(values(result, "m").sum(-1), posterior @ (high / (low + high)).sum(1))


def test_unbounded_counts_with_an_impossible_start():
    y = np.array([0, 3, 9])
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("m", 4, shape=3), 0.6, observed=y)
        m = values(run(cc.FrozenCCStep([model["m"]]), model), "m")
    for i in range(3):
        assert_distribution(m[..., i] - y[i], dict(enumerate(stats.poisson.pmf(range(30), 1.6))))


@pytest.mark.long
def test_a_hundred_thousand_pairs():
    data = np.random.default_rng(2).normal(size=100_000)
    with mixture(data) as model:
        result = run(cc.FrozenCCStep([model["m"]]), model, draws=1, tune=8)
    exact = special.softmax(
        np.log(WEIGHTS) + stats.norm.logpdf(data[:, None], CENTRES, np.hypot(0.2, 1)), 1
    )[:, 0]
    assert abs(np.sum(values(result, "m") == 0) - exact.sum()) < 4.5 * np.sqrt(exact @ (1 - exact))
    assert not [name for name in result["sample_stats"].data_vars if "chance" in name]


@pytest.mark.parametrize("variables", [["m"], ["m", "u"]])
@pytest.mark.long
def test_a_prior_that_cannot_be_drawn_from_beside_unbounded_counts(variables):
    y, counts = np.array([2.0, 5, 1]), np.arange(40)
    with pm.Model() as model:
        u = pm.CustomDist("u", logp=lambda value: -(value**2) / 2, shape=3)
        pm.Normal("y", pm.Poisson("m", 3, shape=3) + u, 0.5, observed=y)
        step = cc.FrozenCCStep(variables)
        result = run([step] if u.name in variables else [step, pm.Slice([u])], model, 2000)
    exact = special.softmax(
        stats.poisson.logpmf(counts, 3) + stats.norm.logpdf(5, counts, 1.25**0.5)
    )
    assert_mean(values(result, "u")[..., 1], 0.8 * (5 - exact @ counts), min_ess=50)


def test_one_angle_for_each_indicator_and_their_conditional_probabilities():
    y, grid = np.linspace(-2, 2, 5), np.linspace(-np.pi, np.pi, 1000, endpoint=False)[:, None]
    with pm.Model() as model:
        m, angle = pm.Bernoulli("m", 0.5, shape=5), pm.VonMises("angle", 0, 0.5, shape=5)
        pm.Normal("y", 2 * m * pt.cos(angle), 0.7, observed=y)
        chances = run(cc.FrozenCCStep([m]), model, 2000)["sample_stats"]["cc_m_chance_1"].values
    on = (
        2
        * np.pi
        * (stats.vonmises.pdf(grid, 0.5) * stats.norm.pdf(y, 2 * np.cos(grid), 0.7)).mean(0)
    )
    for i, exact in enumerate(on / (on + stats.norm.pdf(y, 0, 0.7))):
        assert_mean(chances[..., i], exact)


def test_a_wrong_proof_of_independence_is_caught(monkeypatch):
    honest = groups.Addends.reach

    def blind(self, labels):
        return [groups.Reach(x.highest, x.highest) for x in honest(self, labels)]

    monkeypatch.setattr(groups.Addends, "reach", blind)
    with pm.Model():
        m = pm.Bernoulli("m", 0.5, shape=6)
        pm.Normal("y", pt.cumsum(m) + pm.Normal("shift"), observed=np.arange(6))
        assert cc.FrozenCCStep([m]).strategy == "dependent"
