"""One scalar index with many values, or infinitely many."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import Biased, assert_distribution, assert_mean, run, values
from models import linear_evidence, normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._moves.subsets import kind as subsets_kind
from pymc_cc._moves.subsets import move as subsets_move


def change_point(counts):
    with pm.Model() as model:
        m = pm.DiscreteUniform("m", 0, len(counts) - 1)
        rate = pt.switch(
            np.arange(len(counts)) <= m, pm.Exponential("early", 1), pm.Exponential("late", 1)
        )
        pm.Poisson("y", rate, observed=counts)
    events, n = np.cumsum(counts), np.arange(1, len(counts) + 1)
    sides = ((events, n), (events[-1] - events, n[-1] - n))
    return model, normalise(sum(special.gammaln(s + 1) - (s + 1) * np.log(k + 1) for s, k in sides))


AT_THE_EDGES = np.array([4, 3, *[1, 0, 2, 1] * 9, 3, 4])


def lopsided(m):
    return [m - 1, m + 1, m + 2, 39 - m, 0]


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cc.FrozenCCStep, {}),
        (cc.FrozenCCStep, {"neighbourhood": 30}),
        (cc.FrozenCCStep, {"neighbourhood": lopsided}),
        (cc.FrozenCCStep, {"pseudo_priors": "prior", "candidates": 8}),
        (cc.FrozenCCStep, {"strategy": "all"}),
        (cc.CarlinChibStep, {}),
        (cc.CarlinChibStep, {"refresh": "random_walk"}),
    ],
)
@pytest.mark.long
def test_mass_at_both_edges_of_the_support(kind, options):
    model, exact = change_point(AT_THE_EDGES)
    draws = 8000 if options.get("neighbourhood") is lopsided else 4000
    result = run(kind([model["m"]], model=model, **options), model, draws)
    assert_distribution(values(result, "m"), exact, min_ess=30)


def test_gibbs_at_both_edges_of_the_support():
    """The parameter hardly depends on the index here; on the change point, this baseline sticks."""
    log_weights = 6 * np.linspace(-1, 1, 40) ** 2
    with pm.Model() as model:
        m = pm.Categorical("m", special.softmax(log_weights))
        pm.Normal("z", m / 40)
        result = run(cc.IndexGibbsStep([m]), model)
    assert_distribution(values(result, "m"), normalise(log_weights))


@pytest.mark.long
def test_gibbs_leaves_the_change_point_invariant():
    """Short chains from exact draws, which need no mixing."""
    model, exact = change_point(AT_THE_EDGES)
    rng, step = np.random.default_rng(1), cc.IndexGibbsStep(["m"], model=model)
    run(step, model, 1)
    starts, ends = rng.choice(40, 6000, p=list(exact.values())), []
    for m in starts:
        sides = {"early_log__": AT_THE_EDGES[: m + 1], "late_log__": AT_THE_EDGES[m + 1 :]}
        point = {"m": np.array(m)} | {
            name: np.array(np.log(rng.gamma(1 + y.sum()) / (1 + len(y))))
            for name, y in sides.items()
        }
        for _ in range(3):
            point = step.step(point)[0]
        ends.append(point["m"])
    assert np.mean(ends != starts) > 0.5
    assert_distribution(np.array(ends), exact)


def test_a_subset_without_its_correction_fails(monkeypatch):
    subset = subsets_move.user_subset
    monkeypatch.setattr(subsets_move, "user_subset", lambda *args: (subset(*args)[0], None))
    with pm.Model() as model:
        pm.Normal("z", pm.DiscreteUniform("m", 0, 7))
        star = cc.FrozenCCStep([model["m"]], neighbourhood=lambda m: range(8) if m == 0 else [0])
        with pytest.raises(Biased):
            assert_distribution(values(run(star, model), "m"), dict.fromkeys(range(8), 1 / 8))


@pytest.mark.long
def test_fits_that_would_cost_too_much_are_not_made(monkeypatch):
    monkeypatch.setattr(subsets_kind, "_MAX_HESSIAN_COST", 0)
    model, exact = change_point(np.repeat([3, 1], [15, 25]))
    step = cc.FrozenCCStep(["m"], model=model)
    assert step._plan.move.description == "its elements in turn"
    assert_distribution(values(run(step, model, 1500), "m"), exact)


def test_far_apart_modes_among_thousands_of_values():
    model, exact = change_point(np.repeat([3, 1, 3], [300, 2400, 300]))
    result = run(cc.FrozenCCStep([model["m"]], model=model), model, 1000)
    assert_distribution(values(result, "m"), exact)
    assert_mean(
        values(result, "m") < 1500, sum(p for m, p in exact.items() if m < 1500), min_ess=300
    )
    assert not [name for name in result["sample_stats"].data_vars if "chance" in name]


def two_signs(upper):
    with pm.Model() as model:
        shift = pm.DiscreteUniform("m", 0, upper) / upper
        pm.Normal("y", pm.Normal("z") ** 2 + shift, 0.1, observed=3.0)
    return model


def test_several_modes_under_one_value_draw_a_warning():
    with pytest.warns(cc.PseudoPriorWarning, match="'z'.*several modes.*strategy='all'"):
        cc.FrozenCCStep(["m"], model=two_signs(99))


def test_that_warning_has_a_remedy_where_the_values_are_too_many_to_fit():
    model = two_signs(1999)
    with pytest.warns(cc.PseudoPriorWarning, match="pseudo_priors='prior'.*candidates=100"):
        cc.FrozenCCStep(["m"], model=model)
    step = cc.FrozenCCStep(["m"], pseudo_priors="prior", candidates=100, model=model)
    assert_mean(values(run(step, model, 600), "z") > 0, 0.5)


def test_one_value_that_dominates_is_not_called_stuck():
    model, _ = change_point(np.repeat([0, 40], 20))
    result = run(cc.FrozenCCStep([model["m"]], model=model), model, 500)
    assert (values(result, "m") == 19).all()
    assert cc.diagnose(result, "m").status == "dominated"


@pytest.mark.parametrize("sliced", [False, True])
def test_a_model_order(sliced):
    rng = np.random.default_rng(1)
    design = rng.normal(size=(40, 25))
    y = design[:3].T @ [1, -0.7, 0.3] + rng.normal(size=25)
    with pm.Model() as model:
        m, beta = pm.DiscreteUniform("m", 1, 40), pm.Normal("beta", 0, 0.7, shape=40)
        mean = (
            beta[:m] @ pt.as_tensor(design)[:m] if sliced else (beta * (pt.arange(40) < m)) @ design
        )
        pm.Normal("y", mean, 1, observed=y)
        result = run(cc.FrozenCCStep([m]), model, 1000)
    exact = normalise([linear_evidence(y, design[:k], 0.7) for k in range(1, 41)], range(1, 41))
    assert_distribution(values(result, "m"), exact)
    assert_mean(values(result, "beta")[..., -1] ** 2, 0.49)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (lambda: pm.Geometric("m", 0.01), stats.geom(0.01)),
        (lambda: pm.Poisson("m", 12), stats.poisson(12)),
        (lambda: pm.NegativeBinomial("m", n=2, p=0.05), stats.nbinom(2, 0.05)),
    ],
)
def test_no_upper_bound_and_impossible_values(prior, reference):
    """The Poisson prior's own starting value is below the largest count, so it is impossible."""
    y, n = np.array([16, 18, 22]), np.arange(22, 6000)
    with pm.Model() as model:
        pm.Binomial("y", prior(), pm.Beta("p", 1, 1), observed=y)
        m = values(run(cc.FrozenCCStep([model["m"]]), model), "m")
    log_joint = reference.logpmf(n) + special.betaln(y.sum() + 1, 3 * n - y.sum() + 1)
    exact = special.softmax(log_joint + np.log(special.comb(n, y[:, None])).sum(0))
    assert m.min() >= 22
    assert_mean(m, exact @ n, min_ess=1000)
    assert_mean(m < 26, exact[:4].sum(), min_ess=1000)


@pytest.mark.long
def test_a_subset_move_beside_another_step():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 20, 2)
        z = pm.Normal("z", pm.Poisson("m", rate), 0.05)
        pm.Normal("y", z, 3, observed=15.0)
        result = run([cc.FrozenCCStep([model["m"], z]), pm.Slice([rate])], model, 2000)
    m = np.arange(100)
    exact = normalise(
        stats.nbinom.logpmf(m, 20, 2 / 3) + stats.norm.logpdf(15, m, np.hypot(3, 0.05))
    )
    assert_distribution(values(result, "m"), exact)


def test_conditional_probabilities_measure_rare_values():
    model, exact = change_point(AT_THE_EDGES)
    result = run(cc.FrozenCCStep([model["m"]], model=model), model, 2000)
    chances = result["sample_stats"]["cc_m_chance_from_0"].values
    rarest = min(exact, key=exact.get)
    for value in (0, 38, rarest):
        assert_mean(chances[..., value], exact[value])
    assert chances[..., rarest].std() < 0.5 * exact[rarest] ** 0.5
