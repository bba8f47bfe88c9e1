"""Every way of writing a choice gives the answer of its plainest equivalent."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from harness import assert_mean, assert_posterior, check, run, values
from models import SLOPE, SLOPE_EVIDENCE, X, Y, linear_evidence, normalise, slope_model
from scipy import special, stats

import pymc_cc as cc

DESIGN = np.column_stack([X**0, X])


def normal(name, **options):
    return pm.Normal(name, 0, 2, **options)


def branches():
    return normal("a0") * X**0, normal("a1") + normal("b1") * X


def log_likelihoods():
    return [pm.logp(pm.Normal.dist(mean, 1), Y).sum() for mean in branches()]


def subscripted(m):
    return normal("a", shape=2)[m] + (normal("b", shape=2) * [0, 1])[m] * X


def bugs_style(m):
    b = pm.Normal("b", pt.switch(m, 0, 0.7), pt.switch(m, 2, 0.4))
    return normal("a") + m * b * X


def scanned(m):
    a, b = normal("a"), normal("b")
    return pytensor.scan(
        lambda step, level, b: level + step * b,
        np.diff(X, prepend=0),
        a,
        m * b,
        return_updates=False,
    )


MEANS = {
    "switch on a parameter": lambda m: normal("a") + pt.switch(m, normal("b"), 0) * X,
    "switch on predictors": lambda m: pt.switch(m, *branches()[::-1]),
    "eq": lambda m: pt.switch(pt.eq(m, 0), *branches()),
    "ifelse": lambda m: pytensor.ifelse(pt.eq(m, 0), *branches()),
    "stack": lambda m: pt.stack(branches())[m],
    "table": lambda m: normal("a") + normal("b") * pt.as_tensor(np.stack([0 * X, X]))[m],
    "subscript": subscripted,
    "mask row": lambda m: DESIGN @ (normal("beta", shape=2) * pt.as_tensor([[1, 0], [1, 1]])[m]),
    "masked design": lambda m: (
        (DESIGN * pt.as_tensor([[1, 0], [1, 1]])[m]) @ normal("beta", shape=2)
    ),
    "arange": lambda m: DESIGN @ (normal("beta", shape=2) * (pt.arange(2) < m + 1)),
    "slice": lambda m: pt.as_tensor(DESIGN)[:, : m + 1] @ normal("beta", shape=2)[: m + 1],
    "set_subtensor": lambda m: DESIGN @ normal("beta", shape=2)[m + 1 :].set(0),
    "blend": lambda m: (lambda small, large: (1 - m) * small + m * large)(*branches()),
    "one-hot": lambda m: pt.eq(pt.arange(2), m) @ pt.stack(branches()),
    "index picks a prior": lambda m: (
        normal("a") + pm.Normal("b", 0, pt.as_tensor([1e-7, 2])[m]) * X
    ),
    "pseudo-priors in the model": bugs_style,
    "deterministic": lambda m: pm.Deterministic(
        "mu", normal("a") + pm.Deterministic("e", m * normal("b")) * X
    ),
    "scan": scanned,
}


@pytest.mark.parametrize("spelling", MEANS)
def test_spellings_of_the_mean(spelling):
    with pm.Model() as model:
        pm.Normal("y", MEANS[spelling](pm.Bernoulli("m", 0.5)), 1, observed=Y)
    check(model, SLOPE)


@pytest.mark.parametrize("spelling", ["potential", "stacked potential", "custom", "black box"])
def test_spellings_of_the_likelihood(spelling):
    def logp(y, m, small, large):
        return pt.switch(m, pm.logp(pm.Normal.dist(large), y), pm.logp(pm.Normal.dist(small), y))

    @pytensor.compile.ops.wrap_py([pt.dvector], [pt.dscalar])
    def black_box(mean):
        return np.array(-0.5 * np.sum((Y - mean) ** 2))

    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        if spelling == "potential":
            pm.Potential("y", pt.switch(m, *log_likelihoods()[::-1]))
        elif spelling == "stacked potential":
            pm.Potential("y", pt.stack(log_likelihoods())[m])
        elif spelling == "custom":
            pm.CustomDist("y", m, *branches(), logp=logp, observed=Y)
        else:
            pm.Potential("y", black_box(normal("a") + m * normal("b") * X))
    check(model, SLOPE)


def test_nested_switch_and_a_model_without_parameters():
    with pm.Model() as model:
        m = pm.Categorical("m", [0.98, 0.01, 0.01])
        pm.Normal(
            "y", pt.switch(pt.eq(m, 0), 0.0, pt.switch(pt.eq(m, 1), *branches())), 1, observed=Y
        )
    check(
        model,
        normalise(
            np.log([0.98, 0.01, 0.01]) + np.array([stats.norm.logpdf(Y).sum(), *SLOPE_EVIDENCE])
        ),
    )


def test_no_continuous_variable_at_all():
    with pm.Model() as model:
        pm.Normal("y", pm.Binomial("m", 3, 0.4), 2, observed=Y)
    log_joint = [stats.binom.logpmf(m, 3, 0.4) + stats.norm.logpdf(Y, m, 2).sum() for m in range(4)]
    check(model, normalise(log_joint), cc.CarlinChibStep)


def test_an_indicator_times_a_nonlinear_component():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        pm.Normal(
            "y", normal("a") + m * normal("b") * pt.exp(X * pm.Uniform("rate", 0, 1)), 1, observed=Y
        )
    rates = (np.arange(400) + 0.5) / 400
    large = special.logsumexp([linear_evidence(Y, [X**0, np.exp(r * X)]) for r in rates], b=1 / 400)
    check(model, normalise([SLOPE_EVIDENCE[0], large]))


INDICES = {
    "shape (1,)": (lambda: pm.Bernoulli("m", 0.5, shape=1), SLOPE),
    "starts above 0": (lambda: pm.DiscreteUniform("m", 5, 6) - 5, {5: SLOPE[0], 6: SLOPE[1]}),
    "negative": (lambda: pm.DiscreteUniform("m", -1, 0) + 1, {-1: SLOPE[0], 0: SLOPE[1]}),
    "impossible value": (lambda: pm.Categorical("m", [0.5, 0.5, 0.0]), SLOPE | {2: 0}),
    "truncated": (
        lambda: pm.Truncated("m", pm.Poisson.dist(2), lower=1, upper=2) - 1,
        {1: SLOPE[0], 2: SLOPE[1]},
    ),
    "beta hyperprior": (
        lambda: pm.Bernoulli("m", pm.Beta("w", 1, 3)),
        normalise(np.log([3, 1]) + SLOPE_EVIDENCE),
    ),
    "dirichlet hyperprior": (
        lambda: pm.Categorical("m", pm.Dirichlet("w", [3, 1])),
        normalise(np.log([3, 1]) + SLOPE_EVIDENCE),
    ),
}


@pytest.mark.parametrize("kind", INDICES)
def test_kinds_of_index(kind):
    """The table has two rows, so a value outside the support would raise."""
    build, exact = INDICES[kind]
    with pm.Model() as model:
        pm.Normal("y", pt.stack(branches())[build()].ravel(), 1, observed=Y)
    check(model, exact)


def test_dims_data_and_nested_names():
    with (
        pm.Model("outer", coords={"term": ["a", "b"], "row": range(6)}) as model,
        pm.Model("inner"),
    ):
        m = pm.Bernoulli("m", 0.5)
        design, beta = pm.Data("design", DESIGN, dims=("row", "term")), normal("beta", dims="term")
        pm.Normal(
            "y", design @ (beta * pt.stack([1, m])), 1, observed=pm.Data("data", Y), dims="row"
        )
    check(model, SLOPE, name="outer::inner::m")


def test_imputed_data():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        m = pm.Bernoulli("m", 0.5)
        pm.Normal(
            "y", normal("a") + m * normal("b") * np.append(X, 2), 1, observed=np.append(Y, np.nan)
        )
    check(model, SLOPE)


def test_float32():
    with pytensor.config.change_flags(floatX="float32"):
        result = check(slope_model(), SLOPE, cc.CarlinChibStep, draws=1500, refresh="nuts")
        check(slope_model(), SLOPE)
    assert values(result, "a").dtype == np.float32


def cholesky():
    _, _, sds = pm.LKJCholeskyCov("v", n=2, eta=2, sd_dist=pm.LogNormal.dist(0, 0.5, shape=2))
    return sds[0]


def dependent_bounds():
    return pm.Uniform("v", 0, pm.Uniform("top", 1, 3))


RNG = np.random.default_rng(0)
N = 2_000_000
TRANSFORMED = {
    "simplex": (lambda: 3 * pm.Dirichlet("v", [2, 3, 4])[0], lambda: 3 * RNG.beta(2, 7, N)),
    "ordered": (
        lambda: pm.Normal(
            "v", shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
        )[1],
        lambda: RNG.normal(size=(2, N)).max(0),
    ),
    "zero sum": (
        lambda: pm.ZeroSumNormal("v", shape=3)[0],
        lambda: RNG.normal(0, (2 / 3) ** 0.5, N),
    ),
    "cholesky": (cholesky, lambda: RNG.lognormal(0, 0.5, N)),
    "dependent bounds": (dependent_bounds, lambda: RNG.uniform(0, RNG.uniform(1, 3, N))),
    "truncated": (
        lambda: pm.Truncated("v", pm.Laplace.dist(0, 1), lower=0, initval=1),
        lambda: RNG.exponential(1, N),
    ),
    "angle": (lambda: pm.VonMises("v", 0, 1), lambda: RNG.vonmises(0, 1, N)),
    "no transform": (
        lambda: pm.HalfNormal("v", default_transform=None),
        lambda: np.abs(RNG.normal(size=N)),
    ),
    "multivariate": (
        lambda: pm.MvNormal("v", [0, 0], [[1, 0.5], [0.5, 1]])[1],
        lambda: RNG.normal(size=N),
    ),
    "random walk": (
        lambda: pm.GaussianRandomWalk("v", init_dist=pm.Normal.dist(), steps=2)[-1],
        lambda: RNG.normal(0, 3**0.5, N),
    ),
}


@pytest.mark.parametrize("kind", TRANSFORMED)
def test_transformed_variables_that_one_value_uses(kind):
    """The reference averages over two million prior draws, so its error is small beside ours."""
    build, draw = TRANSFORMED[kind]
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("m", 0.5) * build(), 1, observed=1.5)
    check(model, normalise(np.log([stats.norm.pdf(1.5), stats.norm.pdf(1.5, draw()).mean()])))


def test_an_unused_hyperparameter_and_its_children_hold_prior_draws():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        child = pm.Normal("child", pm.Normal("parent", 0, 2**0.5), 2**0.5)
        pm.Normal("y", normal("a") + m * child * X, 1, observed=Y)
    result = check(model, SLOPE)
    unused = values(result, "m") == 0
    assert_mean(values(result, "child")[unused] ** 2, 4.0)
    assert_mean((values(result, "child") * values(result, "parent"))[unused], 2.0)


@pytest.mark.parametrize("blend", [False, True])
def test_an_unused_branch_that_is_nan_or_infinite(blend):
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        a, b = normal("a"), normal("b")
        small, large = a + pt.log(1 - 2 * m + 0 * a**2) * a, a + b * X / m
        pm.Normal(
            "y", (1 - m) * small + m * large if blend else pt.switch(m, large, small), 1, observed=Y
        )
    check(model, SLOPE)


def test_vague_priors_on_raw_scales_beside_nuts():
    x, y = 1e4 * np.stack([X, np.roll(X, 1) + 2 * X]), 1e5 * (3 + Y)
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        a, b = pm.Normal("a", 0, 1e6), pm.Normal("b", 0, 1e6, shape=2)
        tau = pm.Gamma("tau", 1e-4, 1e-4, shape=2)
        pm.Normal("y", a + b[m] * pt.as_tensor(x)[m], tau=tau[m], observed=y)
        neighbour = pm.NUTS([pm.Normal("other")], compile_kwargs={"mode": "FAST_COMPILE"})
        step = cc.FrozenCCStep([m])
    taus = np.exp(np.linspace(-35, -15, 400))

    def evidence(column, tau):
        design = 1e6 * np.column_stack([column**0, column])
        precision = np.eye(2) + tau * design.T @ design
        fitted = tau**2 * y @ design @ np.linalg.solve(precision, design.T @ y)
        return (6 * np.log(tau) - np.linalg.slogdet(precision)[1] - tau * y @ y + fitted) / 2

    exact = normalise(
        [special.logsumexp([evidence(c, t) + 1e-4 * (np.log(t) - t) for t in taus]) for c in x]
    )
    assert_posterior(run(step, model), exact)
    result = run([step, neighbour], model, draws=100, tune=50)
    assert np.isfinite(np.exp(-values(result, "tau_log__"))).all()
    assert np.diff(values(result, "other")).any()


def test_an_improper_prior_that_all_values_share():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("a") + pm.Bernoulli("m", 0.5) * normal("b") * X, 1, observed=Y)
    check(model, normalise([linear_evidence(Y, [X**0], 1e4), linear_evidence(Y, [5e3 * X**0, X])]))


def test_models_made_by_do_and_observe():
    with pm.Model() as generative:
        m, noise = pm.Bernoulli("m", 0.5), pm.HalfNormal("noise")
        pm.Normal("y", normal("a") + m * normal("b") * X, noise)
    check(pm.observe(pm.do(generative, {"noise": 1.0}), {"y": Y}), SLOPE)
