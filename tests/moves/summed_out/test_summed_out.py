"""Indices that are summed out while their shared parameters move: independent ones and chains."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from coarse_strata import use_coarse_strata
from harness import Biased, assert_mean, run, sample, values
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._fitting import marginal_for
from pymc_cc._model import Index, ModelGraph, Strata, Target, find_forest
from pymc_cc._model.structure import marginal
from pymc_cc._moves.summed_out import shared


def marginal_of(model, names=("m",)):
    graph = ModelGraph(model)
    index = Index(graph, [graph.parameters[name] for name in names])
    target = Target(graph, index, [x for x in graph.parameters if x not in names])
    forest = find_forest(graph, index)
    return forest and marginal_for(target, forest, np.random.default_rng(0))[0]


Y = np.array([0.1, 1.4, 1.1, -0.3, 0.8, 2.0])


def moves():
    return pm.Dirichlet("moves", np.ones((2, 2)))


def seen(m):
    pm.Normal("y", m * pm.Normal("gap"), pm.HalfNormal("sd"), observed=Y.reshape(m.type.shape))


def by_table():
    m = pm.Bernoulli("m", 0.5, shape=6)
    pm.Potential("chain", pt.log(moves())[m[:-1], m[1:]].sum())
    seen(m)


def by_logp():
    m = pm.Categorical("m", [0.3, 0.7], shape=6)
    pm.Potential("chain", pm.logp(pm.Categorical.dist(moves()[m[:-1]]), m[1:]).sum())
    seen(m)


def by_agreement():
    m = pm.Categorical("m", [0.3, 0.3, 0.4], shape=6)
    pm.Potential("chain", pm.HalfNormal("pull") * pt.eq(m[1:], m[:-1]).sum())
    seen(m)


def by_running_total():
    m = pm.Bernoulli("m", 0.5, shape=6)
    totals, _ = pytensor.scan(
        lambda now, total, before, table: (total + pt.log(table[before, now]), now),
        sequences=[m[1:]],
        outputs_info=[pt.zeros((), "float64"), m[0]],
        non_sequences=[moves()],
    )[0]
    pm.Potential("chain", totals[-1])
    seen(m)


def by_random_scan():
    def states(first, table, size):
        def step(before, table):
            now = pm.Categorical.dist(table[before])
            return now, pm.pytensorf.collect_default_updates([now])

        return pytensor.scan(step, outputs_info=[first], non_sequences=[table], n_steps=5)[0]

    first = pm.Categorical("first", [0.5, 0.5])
    rest = pm.CustomDist("m", first, moves(), dist=states)
    seen(pt.specify_shape(pt.concatenate([first[None], rest]), 6))


def two_series():
    m = pm.Bernoulli("m", 0.5, shape=(3, 2))
    pm.Potential("chain", pt.log(moves())[m[:-1], m[1:]])
    seen(m)


def a_tree():
    m = pm.Bernoulli("m", 0.5, shape=6)
    pm.Potential("tree", pt.log(moves())[m[[5, 5, 2, 2]], m[[2, 0, 1, 3]]])
    seen(m)


def one_way():
    m = pm.Categorical("m", np.ones(3) / 3, shape=6)
    pm.Potential("chain", pt.switch(pt.all(m[1:] >= m[:-1]), 0, -np.inf))
    pm.Normal("y", m * pm.Normal("gap", 1), 0.02, observed=Y)


def repeated_visits():
    m = pm.Bernoulli("m", pm.Beta("share", 1, 1), shape=4)
    pm.Bernoulli("y", m * pm.Beta("p", 1, 1), observed=[[0, 1, 0, 0], [0, 1, 1, 0]])


def visits_in_long_form():
    m = pm.Binomial("m", 4, pm.Beta("share", 1, 1), shape=3)
    pm.Binomial("y", m[[0, 2, 2, 1, 0]], pm.Beta("p", 1, 1), observed=[1, 0, 2, 0, 1])


def inner_products():
    m, c = pm.Bernoulli("m", 0.2, shape=6), pm.Normal("c")
    pm.Potential("y", m @ (c * Y) - ((1 - m) * (Y - c) ** 2).sum())


@pytest.mark.parametrize(
    "spelling",
    [
        by_table,
        by_logp,
        by_agreement,
        by_running_total,
        by_random_scan,
        two_series,
        a_tree,
        one_way,
        repeated_visits,
        visits_in_long_form,
        inner_products,
    ],
)
def test_the_sum_its_gradient_and_the_conditionals_agree_with_enumeration(spelling):
    with pm.Model() as model:
        spelling()
    found = marginal_of(model, [x for x in ("first", "m") if x in model.named_vars])
    target, index = found.target, found.target.index
    every = np.array(list(product(*map(range, index.upper + 1))))
    z = np.random.default_rng(1).normal(size=(400, found.dim))

    def joint(row):
        return target.log_density(every, row[None])

    exact = [special.logsumexp(joint(row)) for row in z[:2]]
    np.testing.assert_allclose(found.log_density(z[:2]), exact)
    np.testing.assert_allclose(found.log_density(z)[:2], exact)
    chances = found.summed(z[:1]).given(0).chances
    np.testing.assert_allclose(chances[1], special.softmax(joint(z[0])) @ (every == 1), atol=1e-9)
    steps = 1e-5 * np.eye(found.dim)
    slope = (found.log_density(z[0] + steps) - found.log_density(z[0] - steps)) / 2e-5
    np.testing.assert_allclose(found.exact_gradient(z[:2])[0], slope, rtol=1e-4, atol=1e-6)


LOOKALIKES = {
    "a ring": lambda m: m * pt.roll(m, 1),
    "a second lag": lambda m: m[2:] * m[1:-1] * m[:-2],
    "an element in between": lambda m: m[0] * m[2] * m[5],
    "a true recurrence": lambda m: pytensor.scan(
        lambda now, level: 0.5 * level + now, [m], [pt.zeros((), "float64")]
    )[0],
}


@pytest.mark.parametrize("tie", LOOKALIKES)
def test_what_only_looks_like_a_chain_is_not_taken_for_one(tie):
    with pm.Model() as model:
        pm.Potential("tie", pm.Normal("k") * LOOKALIKES[tie](pm.Bernoulli("m", 0.5, shape=6)))
    assert marginal_of(model) is None


def two_explanations():
    """Either the three high points or the four low ones are the outliers."""
    y = np.array([-0.1, 0.0, 0.1, 0.2, 2.9, 3.0, 3.05])
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.4, shape=7)
        centre = pt.switch(m, 0, pm.Normal("mu", 0, 5))
        pm.Normal("y", centre, pt.switch(m, 2, 0.2), observed=y)
    mu = np.linspace(-20, 20, 8001)[:, None]
    good, bad = 0.6 * stats.norm.pdf(y, mu, 0.2), 0.4 * stats.norm.pdf(y, 0, 2)
    posterior = special.softmax(np.log(good + bad).sum(1) - mu[:, 0] ** 2 / 50)
    return model, posterior @ mu[:, 0], posterior @ (bad / (good + bad))


def assert_outliers(kind=cc.FrozenCCStep, min_ess=1000, **options):
    model, mu, chances = two_explanations()
    step = kind(["m"], model=model, **options)
    result = run(step, model, 2000)
    assert step.strategy == "summed_out"
    assert_mean(values(result, "mu"), mu, min_ess)
    for i in (0, 6):
        assert_mean(values(result, "m")[..., i], chances[i], min_ess)
        assert_mean(result["sample_stats"]["cc_m_chance_1"].values[..., i], chances[i], min_ess)


@pytest.mark.parametrize("refresh", [None, "random_walk"])
def test_flags_and_their_parameter_change_mode_together(refresh):
    assert_outliers(cc.CarlinChibStep, refresh=refresh)


def test_jumps_with_the_wrong_weights_fail(monkeypatch):
    def tilted(self, fewest, rng):
        honest(self, fewest, rng)
        self._log_weights = self._log_weights + 0.3 * self._z[:, 0]

    honest = shared.Jumps._prepare
    monkeypatch.setattr(shared.Jumps, "_prepare", tilted)
    with pytest.raises(Biased):
        assert_outliers()


def fit_nothing(monkeypatch):
    monkeypatch.setattr("pymc_cc._moves.summed_out.kind._MAX_FITTED", 0)
    monkeypatch.setattr("pymc_cc._moves.summed_out.kind.find_small_groups", lambda marginal: None)


@pytest.mark.long
@pytest.mark.parametrize("error", [0.0, 0.7])
def test_a_compiled_density_moves_the_shared_variables_even_if_it_is_wrong(monkeypatch, error):
    fit_nothing(monkeypatch)
    y = np.array([-0.3, 0.4, 1.9, 2.6, 1.2])
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.4, shape=5)
        pm.Normal("y", pm.Normal("mu", np.array([0, 2]))[m], 1, observed=y)
    low, high = np.meshgrid(np.linspace(-6, 6, 200), np.linspace(-4, 8, 200))
    each = [0.6 * stats.norm.pdf(x, low) + 0.4 * stats.norm.pdf(x, high) for x in y]
    posterior = np.prod(each, 0) * stats.norm.pdf(low) * stats.norm.pdf(high, 2)
    step = cc.FrozenCCStep([m], model=model)
    function = step._plan.move._gradient_moves.compiled
    right = function.compiled
    function.compiled = lambda z: right(z) + error * np.array([z[0], 1, 0])
    result = run(step, model, 2000)
    for i, mu in enumerate([low, high]):
        assert_mean(values(result, "mu")[..., i], np.average(mu, weights=posterior), 400)


@pytest.mark.long
@pytest.mark.parametrize("how", ["proposal", "by NUTS"])
def test_many_effects_under_one_scale_move_with_the_flags_summed_out(monkeypatch, how):
    if how == "by NUTS":
        fit_nothing(monkeypatch)
    y = np.random.default_rng(0).normal(np.arange(60) % 2 * 2, 1.5, (3, 60))
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=(3, 60))
        effects = pm.Normal("effects", 0, pm.LogNormal("scale", 0, 0.5), shape=60)
        pm.Normal("y", effects + 2 * m, 1, observed=y)
        step = cc.FrozenCCStep([m], strategy="summed_out")
    effect, log_scale = np.linspace(-8, 8, 400)[:, None, None], np.linspace(-2, 2, 200)[:, None]
    likelihood = (stats.norm.pdf(y, effect) + stats.norm.pdf(y, effect + 2)).prod(1)
    by_group = stats.norm.pdf(effect.ravel(), 0, np.exp(log_scale)) @ likelihood
    posterior = special.softmax(np.log(by_group).sum(1) - 2 * log_scale[:, 0] ** 2)
    result = run(step, model, 1500, tune=400)
    assert how in step._plan.move.description and cc.diagnose(result, "m").ok
    assert_mean(values(result, "scale_log__"), posterior @ log_scale[:, 0], 300)


def test_a_large_block_beside_a_chain_is_left_to_pymc(monkeypatch):
    fit_nothing(monkeypatch)
    with pm.Model():
        m = pm.Bernoulli("m", 0.5, shape=12)
        pm.Potential("chain", 0.5 * pt.eq(m[1:], m[:-1]))
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=6)
        pm.Normal("y", m + effects[np.arange(12) % 6], 3, observed=np.zeros(12))
        step = cc.FrozenCCStep([m])
    assert (step.strategy, [x.name for x in step.vars]) == ("summed_out", ["m"])


def test_conditional_probabilities_reach_the_estimates():
    model, _, chances = two_explanations()
    with model:
        table = cc.inclusion_probabilities(sample(cc.FrozenCCStep(["m"]), 500), "m")
    assert (abs(table["probability"] - chances) < 4.5 * table["mcse"]).all()


def hidden_chain(n=60):
    y = np.arange(n) // 10 % 2 * 1.5 + np.random.default_rng(0).normal(size=n)
    with pm.Model() as model:
        m, stay = pm.Bernoulli("m", 0.5, shape=n), pm.Beta("stay", 2, 2)
        pm.Potential("chain", pt.log(pt.switch(pt.eq(m[1:], m[:-1]), stay, 1 - stay)))
        pm.Normal("y", m * pm.HalfNormal("gap", 2), 1, observed=y)
    return model, y


def assert_hidden_chain(draws, min_ess, others=lambda model: [], variables=("m",)):
    model, y = hidden_chain()
    stay, gap = np.meshgrid(np.linspace(0.005, 0.995, 100), np.linspace(0.01, 4, 100))
    low = high = stay * (1 - stay) * np.exp(-(gap**2) / 8)
    for x in y:
        low, high = stay * low + (1 - stay) * high, stay * high + (1 - stay) * low
        low, high = low * np.exp(-(x**2) / 2), high * np.exp(-((x - gap) ** 2) / 2)
    posterior = (low + high) / (low + high).sum()
    step = cc.FrozenCCStep(list(variables), model=model)
    result = run([step, *others(model)], model, draws)
    assert step.strategy == "summed_out"
    assert_mean(special.expit(values(result, "stay_logodds__")), (posterior * stay).sum(), min_ess)
    assert_mean(values(result, "m")[..., -1], high.sum() / (low + high).sum(), min_ess)
    switches = np.abs(np.diff(values(result, "m"))).sum(-1)
    # Given the states, `stay` is a beta variable, which ties its mean to that of the switches.
    assert_mean(switches, len(y) + 1 - (len(y) + 3) * (posterior * stay).sum(), min_ess)


def test_a_hidden_chain_with_unknown_transitions():
    assert_hidden_chain(2000, 800)


def test_states_drawn_one_by_one_from_their_margins_fail(monkeypatch):
    monkeypatch.setattr(
        marginal.TiedGiven, "draw", lambda self, rng: (rng.random(60) < self.chances[1]) * 1
    )
    with pytest.raises(Biased):
        assert_hidden_chain(2000, 800)


@pytest.mark.long
def test_gradients_alone_move_the_shared_variables(monkeypatch):
    fit_nothing(monkeypatch)
    assert_hidden_chain(700, 100, variables=("m", "stay", "gap"))


@pytest.mark.long
def test_a_chain_beside_another_step():
    assert_hidden_chain(
        600, 50, lambda model: [pm.Slice([model["gap"]], model=model)], ("m", "stay")
    )


COUNTS = np.array([[3, 5, 2], [9, 7, 8], [0, 1, 1], [4, 6, 6]])


def assert_abundance(min_ess, draws=3000):
    with pm.Model() as model:
        m = pm.Poisson("m", pm.Gamma("rate", 2, 0.2), shape=4)
        pm.Binomial("y", m[:, None], pm.Beta("p", 1, 1), observed=COUNTS)
    rate, p, n = np.linspace(0.2, 100, 250), np.linspace(0.005, 0.995, 199), np.arange(200)
    prior = stats.poisson.pmf(n, rate[:, None])
    sites = [prior @ stats.binom.pmf(y[:, None, None], n[:, None], p).prod(0) for y in COUNTS]
    posterior = np.prod(sites, 0) * stats.gamma.pdf(rate, 2, scale=5)[:, None]
    result = run(cc.FrozenCCStep([m], model=model), model, draws)
    mean_rate = posterior.sum(1) @ rate / posterior.sum()
    assert_mean(np.exp(values(result, "rate_log__")), mean_rate, min_ess)
    assert_mean(values(result, "m").sum(-1), 4.2 * mean_rate - 2, min_ess)


def test_unbounded_counts_on_a_ridge():
    assert_abundance(800)


def test_strata_that_are_too_coarse_cost_only_speed(monkeypatch):
    """Single values end at 11, and half of the posterior lies beyond."""
    use_coarse_strata(monkeypatch, 12)
    assert_abundance(100)


@pytest.mark.long
def test_random_values_that_leave_out_the_chains_own_fail(monkeypatch):
    use_coarse_strata(monkeypatch, 0)
    honest = Strata.draw
    monkeypatch.setattr(Strata, "draw", lambda self, n, rng, m: honest(self, n, rng))
    monkeypatch.setattr("pymc_cc._moves.summed_out.move.RENEWAL", 1.0)
    with pytest.raises(Biased):
        assert_abundance(50)


def assert_thinned_counts(draws, min_ess):
    """Each count is a binomial of its own Poisson, so the two are tied and both unbounded."""
    y = np.array([1.2, 3.1, 0.4, 2.2, 4.0])
    with pm.Model() as model:
        n = pm.Poisson("n", pm.Gamma("rate", 8, 2), shape=5)
        m = pm.Binomial("m", n, 0.5)
        pm.Normal("y", m, 1, observed=y)
    rate, kept = np.linspace(0.1, 15, 300), np.arange(30)
    each = stats.poisson.pmf(kept, rate[:, None] / 2) @ stats.norm.pdf(kept[:, None], y)
    mean_rate = np.average(rate, weights=each.prod(1) * stats.gamma.pdf(rate, 8, scale=0.5))
    step = cc.FrozenCCStep([n, m], model=model)
    result = run(step, model, draws)
    assert step.strategy == "summed_out"
    assert_mean(np.exp(values(result, "rate_log__")), mean_rate, min_ess)
    assert_mean(values(result, "n").sum(-1), 7 * mean_rate - 8, min_ess)


def test_counts_that_bound_each_other():
    assert_thinned_counts(1000, 400)


@pytest.mark.long
def test_tied_strata_that_are_too_coarse_cost_only_speed(monkeypatch):
    use_coarse_strata(monkeypatch, 3)
    assert_thinned_counts(2000, 100)


@pytest.mark.long
def test_a_hundred_thousand_steps():
    model, y = hidden_chain(100_000)
    stay, gap = 0.9, 1.5
    low = high = 0.0
    for i, x in enumerate(y.tolist()):
        if i:
            kept, changed = np.log(stay), np.log(1 - stay)
            low, high = np.logaddexp([low + kept, high + kept], [high + changed, low + changed])
        low, high = low - x**2 / 2, high - (x - gap) ** 2 / 2
    exact = np.logaddexp(low, high) - len(y) * np.log(2 * (2 * np.pi) ** 0.5)
    exact += np.log(stats.beta.pdf(stay, 2, 2) * stay * (1 - stay))
    exact += np.log(stats.halfnorm.pdf(gap, scale=2) * gap)
    z = np.array([[special.logit(stay), np.log(gap)]])
    np.testing.assert_allclose(marginal_of(model).log_density(z), exact, rtol=1e-9)
