"""prior_sensitivity(), against the t test with a Cauchy effect size."""

import numpy as np
import pymc as pm
import pytest
from harness import run
from scipy import special, stats

import pymc_cc as cc

Y = np.random.default_rng(0).normal(0.6, 1, 30)
WIDTHS = (0.02, 0.2, 0.5, 1, 3, 30)


def t_test(m=None, delta=lambda: pm.Cauchy("delta", 0, 0.707)):
    with pm.Model() as model:
        on = pm.Bernoulli("m", 0.2) if m is None else m
        sigma = pm.math.exp(pm.Flat("log_sigma"))
        pm.Normal("y", 0 if m == 0 else on * delta() * sigma, sigma, observed=Y)
    return model


def exact(effect_sizes):
    """Average the likelihood ratio of the t statistic over equally likely effect sizes."""
    t, n = stats.ttest_1samp(Y, 0).statistic, len(Y)
    near = effect_sizes[abs(effect_sizes) < 3]
    # The noncentral t density, by quadrature over a chi variable.
    chi = np.linspace(0.5, 20, 200)
    log_masses = special.log_softmax(stats.chi.logpdf(chi, n))
    tilts = np.outer(near * n**0.5, t * chi / np.sqrt(n - 1 + t**2))
    given = special.logsumexp(tilts + log_masses, 1) - n * near**2 / 2
    return special.logsumexp(given) - np.log(len(effect_sizes))


def quantiles(dist):
    return dist.ppf((np.arange(20_000) + 0.5) / 20_000)


def assert_rows(table, expected):
    assert (table["mcse"] < 0.03).all()
    # The quadrature is good to 0.005.
    assert (abs(table["log_bayes_factor"] - expected) <= 4.5 * table["mcse"] + 0.005).all(), table


def sensitivity(*arguments, **options):
    return cc.prior_sensitivity(*arguments, random_seed=1, progressbar=False, **options)


@pytest.fixture(scope="module")
def comparison():
    models = {"null": t_test(0), "effect": t_test(1)}
    return cc.compare(models, random_seed=1, progressbar=False, precision=0.01)


@pytest.mark.parametrize("route", ["compare", "index"])
def test_widths_from_tiny_to_huge(comparison, route):
    priors = {r: {"delta": pm.Cauchy.dist(0, r)} for r in WIDTHS}
    if route == "compare":
        table = sensitivity(comparison, "effect", "null", priors)
    else:
        model = t_test()
        result = run(cc.FrozenCCStep(["m"], model=model), model, 200)
        table = sensitivity(result, 1, 0, priors, index="m", model=model)
    assert_rows(table, [exact(quantiles(stats.cauchy(0, r))) for r in WIDTHS])
    assert table.index.tolist() == list(WIDTHS) and not table["refitted"][[0.5, 1]].any()


def test_priors_far_away_or_with_another_support(comparison):
    priors = {
        "half": {"delta": pm.HalfNormal.dist(0.5)},
        "far": {"delta": pm.Normal.dist(-0.3, 0.02)},
    }
    table = sensitivity(comparison, "effect", "null", priors)
    assert_rows(
        table, [exact(quantiles(x)) for x in (stats.halfnorm(0, 0.5), stats.norm(-0.3, 0.02))]
    )
    assert table["refitted"].tolist() == [False, True]
    models = {"null": t_test(0), "effect": t_test(1, lambda: pm.Uniform("delta", 0, 0.4))}
    bounded = cc.compare(models, random_seed=1, progressbar=False, precision=0.02)
    table = sensitivity(bounded, "effect", "null", {"wider": {"delta": pm.Uniform.dist(0, 1)}})
    assert_rows(table, exact(quantiles(stats.uniform())))
    assert [rv.name for rv in models["effect"].free_RVs] == ["log_sigma", "delta"]


def test_numbers_fix_a_variable(comparison):
    sizes = (0.3, 0.8)
    table = sensitivity(comparison, "effect", "null", {x: {"delta": x} for x in sizes})
    assert_rows(table, [exact(np.array([x])) for x in sizes])
    assert table["refitted"].all() and "Fixed(s)" in table.attrs["varied"]


@pytest.mark.long
def test_a_hyperparameter_and_a_prior_that_is_given_one():
    model = t_test(1, lambda: pm.Normal("delta", 0, pm.InverseGamma("g", 0.5, 0.25) ** 0.5))
    models = {"null": t_test(0), "effect": model}
    found = cc.compare(models, random_seed=1, progressbar=False, precision=0.01)
    priors = {
        "g": {"g": pm.InverseGamma.dist(0.5, 0.5)},
        "given g": {"delta": pm.Normal.dist(0, (2 * model["g"]) ** 0.5)},
    }
    assert_rows(sensitivity(found, "effect", "null", priors), exact(quantiles(stats.cauchy())))


@pytest.mark.parametrize(
    ("row", "error", "message"),
    [
        ({"typo": pm.Normal.dist()}, ValueError, "'typo' .* no free variable"),
        ({"delta": stats.norm()}, TypeError, "Use pm.Normal.dist"),
        ({"delta": pm.Flat.dist()}, ValueError, "improper"),
        (pm.Normal.dist(), TypeError, "priors must be like"),
    ],
)
def test_refusals(comparison, row, error, message):
    with pytest.raises(error, match=message):
        sensitivity(comparison, "effect", "null", {"key": row})
