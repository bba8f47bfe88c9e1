"""Small groups that are far from Gaussian, against conjugate algebra."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_mean, assert_posterior, run, values
from models import normalise
from multilevel import assert_close
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._evidence.discrete import posteriors_of
from pymc_cc._fitting.groups import both_sides
from pymc_cc._fitting.groups.approximation import Groups
from pymc_cc._fitting.trend import Trend
from pymc_cc._model import NO_GROUP, Conditional, Index, Target, find_small_groups, read_model

GRID = np.linspace(-6, 6, 601)
COUNTS = np.random.default_rng(0).poisson(np.random.default_rng(1).gamma(0.4, 2, 24))


def evidence(model):
    return cc.evidence(model, random_seed=1, progressbar=False, precision=0.02)


def over_a_normal(log_likelihoods):
    return special.logsumexp(log_likelihoods + stats.norm.logpdf(GRID)) + np.log(0.02)


def gamma_rates(shape):
    rate = pm.Gamma("rate", shape, shape, shape=len(COUNTS))
    pm.Poisson("y", rate * pt.exp(pm.Normal("level")), observed=COUNTS)


def gamma_rates_evidence(shape):
    chances = shape / (shape + np.exp(GRID[:, None]))
    return over_a_normal(stats.nbinom.logpmf(COUNTS, shape, chances).sum(1))


@pytest.mark.parametrize("shape", [0.02, 0.5])
def test_vague_gamma_rates(shape):
    with pm.Model() as model:
        gamma_rates(shape)
    assert_close(evidence(model), gamma_rates_evidence(shape))


@pytest.mark.long
def test_dirichlet_shares_with_a_rare_kind():
    rng, typical = np.random.default_rng(2), np.array([3.0, 2.0, 0.1])
    y = np.array([rng.multinomial(20, p) for p in rng.dirichlet(typical, 12)])
    with pm.Model() as model:
        shares = pm.Dirichlet("p", typical * pt.exp(pm.Normal("level")), shape=y.shape)
        pm.Multinomial("y", 20, shares, observed=y)
    given = [stats.dirichlet_multinomial.logpmf(y, typical * np.exp(x), 20).sum() for x in GRID]
    assert_close(evidence(model), over_a_normal(np.array(given)))


@pytest.mark.long
def test_a_kind_so_rare_that_its_shares_span_hundreds_of_decades():
    """All of a site's coordinates then move together, and a lattice must be aimed precisely."""
    y = np.random.default_rng(4).multinomial(30, [0.5, 0.3, 0.2, 0], 12)

    def alpha(level, stack=np.stack):
        return stack([3.0, 2.0, 1.0, 0.1 * np.exp(level)])

    with pm.Model() as model:
        shares = pm.Dirichlet("p", alpha(0.6 * pm.Normal("level"), pt.stack), shape=y.shape)
        pm.Multinomial("y", 30, shares, observed=y)
    given = [stats.dirichlet_multinomial.logpmf(y, alpha(0.6 * x), 30).sum() for x in GRID]
    assert_close(evidence(model), over_a_normal(np.array(given)))


def test_a_mean_and_a_scale_for_each_group():
    y = np.random.default_rng(3).standard_t(4, (20, 3))
    with pm.Model() as model:
        sd = pm.InverseGamma("variance", 2, 2, shape=(20, 1)) ** 0.5
        pm.Normal("y", pm.Normal("mean", pm.Normal("level"), sd, shape=(20, 1)), sd, observed=y)
    group = stats.multivariate_t(np.zeros(3), np.eye(3) + 1, df=4)
    assert_close(evidence(model), over_a_normal(group.logpdf(y - GRID[:, None, None]).sum(1)))


def by_quadrature(log_joint):
    """Integrate each group, given its log density as a function of a column of its values."""
    x, step = np.linspace(-60, 60, 60_001, retstep=True)
    return (special.logsumexp(log_joint(x[:, None]), 0) + np.log(step)).sum()


@pytest.mark.long
def test_a_mirror_mode_in_every_group_is_counted():
    y = np.linspace(2, 3, 14)
    with pm.Model() as model:
        pm.Normal("y", (pt.log(pm.LogNormal("rate", 0, 2, shape=14)) - 0.2) ** 2, 0.4, observed=y)
    exact = by_quadrature(
        lambda x: stats.norm.logpdf(x, 0, 2) + stats.norm.logpdf(y, (x - 0.2) ** 2, 0.4)
    )
    assert_close(evidence(model), exact)


def test_an_outlier_may_be_the_effect_or_the_error():
    y = np.r_[-35, 18, np.linspace(-1, 1, 20)]
    with pm.Model() as model:
        pm.StudentT("y", 3, mu=pm.StudentT("effect", 3, shape=22), sigma=0.8, observed=y)
    exact = by_quadrature(lambda x: stats.t.logpdf(x, 3) + stats.t.logpdf(y, 3, x, 0.8))
    assert_close(evidence(model), exact)


@pytest.mark.long
def test_a_spike_and_a_slab_with_groups_that_have_the_same_data():
    y = np.r_[np.tile([-1, 0, 0, 1], 6), 4, -5, 3].astype(float)
    with pm.Model() as model:
        share = pm.math.sigmoid(pm.Normal("odds"))
        effect = pm.NormalMixture("effect", [1 - share, share], [0, 0], [0.005, 2], shape=27)
        pm.Normal("y", effect, observed=y)
    spike, slab = (stats.norm.pdf(y, 0, np.hypot(1, sd)) for sd in (0.005, 2))
    given = np.log(spike + special.expit(GRID[:, None]) * (slab - spike)).sum(1)
    assert_close(evidence(model), over_a_normal(given))


@pytest.mark.long
def test_the_neck_of_a_funnel():
    """Normal and Student t errors alike leave the scale free to shrink to nothing."""
    y, (nodes, weights) = np.linspace(-0.8, 0.8, 25), np.polynomial.hermite_e.hermegauss(80)
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pt.exp(2 * pm.Normal("scale") - 3), shape=25)
        pm.StudentT("y", 3, mu=effect, sigma=0.7, observed=y)
    effects = np.exp(2 * GRID - 3)[:, None, None] * nodes
    given = np.log(stats.t.pdf(y[:, None], 3, effects, 0.7) @ weights / weights.sum()).sum(1)
    found = cc.evidence(model, random_seed=1, progressbar=False, precision=0.005)
    assert_close(found, over_a_normal(given))


def owners(build):
    with pm.Model() as model:
        build()
    graph = read_model(model)
    (posterior,) = posteriors_of(graph, {}, graph.terms, np.random.default_rng(0))
    owner = find_small_groups(posterior)
    return owner if owner is None else {k: owner[at] for k, at in posterior.space.slices.items()}


def test_the_largest_independent_set_is_taken():
    def crossed():
        mean = pm.Normal("item", shape=4) * pm.Normal("person", shape=(9, 1))
        pm.Normal("y", mean, pm.HalfNormal("sd", shape=(9, 1)), observed=np.zeros((9, 4)))

    found = owners(crossed)
    assert (found["item"] == NO_GROUP).all()
    assert found["person"].tolist() == found["sd"].tolist() == list(range(9))


def test_a_chain_is_no_set_of_groups():
    def walk():
        pm.Normal("y", pm.Normal("steps", shape=20).cumsum(), observed=np.zeros(20))

    assert owners(walk) is None


def two_shapes():
    with pm.Model() as model:
        gamma_rates(pt.switch(pm.Bernoulli("m", 0.5), 0.8, 0.3))
    return model, normalise([gamma_rates_evidence(0.3), gamma_rates_evidence(0.8)])


def test_the_step_integrates_groups_and_saves_them(tmp_path):
    model, exact = two_shapes()
    fitted = cc.FrozenCCStep(["m"], model=model).pseudo_priors
    assert (fitted.quality()["family"] == Groups.family).all()
    fitted.save(tmp_path / "fit.json")
    loaded = cc.PseudoPriors.load(tmp_path / "fit.json")
    assert loaded.summary().equals(fitted.summary())
    step = cc.FrozenCCStep(["m"], pseudo_priors=loaded, model=model)
    assert_posterior(run(step, model, 1000, tune=20), exact, min_ess=300)


def coarse_chain(is_sided=False):
    """Run with lattices of two points about the wrong place."""
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        pm.Poisson("y", pm.Gamma("rate", 2 + m / 10, 1, shape=13), observed=np.ones(13, int))
        step = cc.FrozenCCStep([m], candidates=2)
    move, fits = step._plan.move, []
    for fit in move.fits:
        columns = fit.nested.shapes.coefficients + np.tile([0.15, 0, 0], 13)
        shapes = replace(fit.nested.shapes, coefficients=columns)
        groups = replace(fit.nested, shapes=shapes, n_points=2, always_settles=False)
        groups = replace(groups, likelihood_shapes=fit.nested.shapes if is_sided else None)
        fits.append(replace(fit, nested=groups))
    move._use(fits)
    result = run(step, model, 2500, tune=20)
    expected = special.digamma(3 + values(result, "m") / 10) - np.log(2)
    assert_mean(values(result, "rate_log__").mean(-1) - expected, 0)


@pytest.mark.long
@pytest.mark.usefixtures("weighed_afresh")
@pytest.mark.parametrize("is_sided", [False, True])
def test_a_state_is_weighed_by_the_points_through_it(is_sided):
    coarse_chain(is_sided)


@pytest.mark.long
@pytest.mark.usefixtures("weighed_afresh")
def test_a_state_weighed_by_itself_alone_is_biased(monkeypatch):
    def alone(self, x, rng):
        return self.posterior.log_density(x) - self.log_density(x)

    monkeypatch.setattr(Groups, "log_weights", alone)
    with pytest.raises(Biased):
        coarse_chain()


@pytest.mark.parametrize("is_held", [True, False])
def test_a_state_s_weight_is_that_of_a_chosen_candidate(is_held, monkeypatch):
    """Then the evidence over the weight has mean one under the posterior, here a spike and slab."""
    with pm.Model() as model:
        pm.NormalMixture("effect", [0.5, 0.5], [0, 0], [0.05, 2], shape=3)
    graph, rng = read_model(model), np.random.default_rng(0)
    target, everything = Target(graph, Index(graph, []), ["effect"]), np.ones(3, bool)
    posterior = Conditional(target, target.index.initial, everything, ~everything, np.zeros(3))
    shapes = Trend.constant(np.tile([0.5, 0, 0], 3), 0)
    groups = Groups(np.arange(3), shapes, 1, False, shapes).bound_to(posterior)
    if not is_held:
        monkeypatch.setattr(both_sides, "pick_columns", lambda x, _: np.zeros(x.shape[1], int))
    states = rng.normal(0, rng.choice([0.05, 2], (20_000, 3)))
    ratios = np.exp(-groups.log_weights(states, rng))
    assert (abs(ratios.mean() - 1) < 4.5 * ratios.std() / len(ratios) ** 0.5) == is_held


def test_a_penalty_that_subtracts_a_boolean_beside_groups():
    y = np.array([0.3, -1.0, 0.8])
    with pm.Model() as model:
        effects = pm.Normal("effects", shape=3)
        pm.Potential("sign", -1e10 * (1 - (effects[0] > -8)))
        pm.Normal("y", effects, observed=y)
    assert_close(evidence(model), stats.norm.logpdf(y, 0, 2**0.5).sum())
