"""Models for `ablation.py`, beyond those of the other benchmarks.

Each adds its variables to the current model, and returns the quantities to watch.
"""

from collections.abc import Callable

import any_model
import latent
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.random import Generator

MODELS: dict[str, Callable[[Generator], list]] = dict(any_model.MODELS)


def model(build: Callable) -> Callable:
    MODELS[build.__name__] = build
    return build


def _from_latent(make: Callable) -> Callable:
    def build(rng: Generator) -> list:
        problem = make()
        problem.build(False)
        return [pm.modelcontext(None)[name] for name in problem.quantities]

    return build


MODELS |= {
    make.__name__: _from_latent(make)
    for make in (latent.outliers, latent.abundance, latent.regimes, latent.components)
}


# A few models


def _rivals(rng: Generator, n: int, width: int) -> list:
    x = rng.normal(size=(n, width))
    y = rng.normal(size=n)
    m, noise = pm.Bernoulli("m", 0.5), pm.HalfNormal("noise", 2)
    first, second = (pm.Normal(name, shape=width) for name in ("first", "second"))
    pm.Normal("y", pt.switch(m, x @ first, (x + 0.01) @ second), noise, observed=y)
    return [m, noise]


@model
def two_regressions(rng: Generator) -> list:
    """Two rival regressions on 50 rows."""
    return _rivals(rng, 50, 2)


@model
def long_regressions(rng: Generator) -> list:
    """The same on 20,000 rows."""
    return _rivals(rng, 20_000, 4)


@model
def shared_scale(rng: Generator) -> list:
    """Two rival trends. The scale of their slopes is left to NUTS."""
    x, y = np.array([0.4, 0.8, 1.2, 1.6]), np.array([1.0, 0.9, 1.7, 2.9])
    m, scale = pm.Bernoulli("m", 0.5), pm.HalfNormal("left_scale", 2)
    linear, quadratic = pm.Normal("linear", 0, scale), pm.Normal("quadratic", 0, scale)
    pm.Normal("y", pt.switch(m, quadratic * x**2, linear * x), 1, observed=y)
    return [m, pt.log(scale)]


@model
def shared_baseline(rng: Generator) -> list:
    """A treatment effect beside a baseline that is left to NUTS."""
    treated = np.arange(200) % 2
    m, baseline = pm.Bernoulli("m", 0.5), pm.Normal("left_baseline", 0, 5)
    mean = baseline + m * pm.Normal("effect", 0, 2) * treated
    pm.Normal("y", mean, 1, observed=rng.normal(1 + 0.45 * treated))
    return [m, baseline]


@model
def shared_spread(rng: Generator) -> list:
    """Are the errors of 15 studies as stated, or larger? The effects' prior is left to NUTS."""
    m, mean = pm.Bernoulli("m", 0.5), pm.Normal("left_mean", 0, 5)
    effect = pm.Normal("effect", mean, pm.LogNormal("left_spread", -1, 0.7), shape=15)
    pm.Normal("y", effect, 1 + 0.3 * m, observed=rng.normal(1, 1.4, 15))
    return [m, mean]


@model
def shared_horseshoe(rng: Generator) -> list:
    """One effect is tested beside 40 covariates under a horseshoe prior."""
    x = rng.normal(size=(60, 41))
    scales = pm.HalfCauchy("overall", 0.1) * pm.HalfCauchy("local", 1, shape=40)
    m, effect = pm.Bernoulli("m", 0.5), pm.Normal("effect")
    mean = m * effect * x[:, 0] + x[:, 1:] @ (scales * pm.Normal("beta", shape=40))
    pm.Normal("y", mean, 1, observed=rng.normal(x[:, :3] @ [0.3, 1, -1]))
    return [m]


@model
def switch_and_flags(rng: Generator) -> list:
    """Are there outliers at all? Each observation has a flag."""
    y = np.append(rng.normal(size=38), [3.2, 3.6])
    m, flag = pm.Bernoulli("m", 0.5), pm.Bernoulli("flag", pm.Beta("rate", 1, 9), shape=40)
    level = pm.Normal("level", 0, 5)
    pm.Normal("y", level + m * flag * pm.Normal("shift", 0, 10), 1, observed=y)
    return [m, level]


@model
def looped_subjects(rng: Generator) -> list:
    """Sixty subjects, each with an observed variable of its own."""
    m, gap = pm.Bernoulli("m", 0.4, shape=60), pm.HalfNormal("gap", 2)
    for i in range(60):
        pm.Normal(f"y{i}", gap * m[i], 1, observed=rng.normal(1.5 * (i % 2), size=4))
    return [gap]


# A scalar with many values


@model
def one_break(rng: Generator) -> list:
    """A change in a rate, on one of 20,000 days."""
    day = np.arange(0, 20_000, 50)
    m, rate = pm.DiscreteUniform("m", 0, 20_000), pm.Exponential("rate", 0.2, shape=2)
    y = rng.poisson(np.where(day < 7000, 3, 4))
    pm.Poisson("y", pt.switch(day < m, rate[0], rate[1]), observed=y)
    return [m, rate]


@model
def unknown_period(rng: Generator) -> list:
    """A period of up to 5,000 days, whose posterior is a narrow peak."""
    day = np.sort(rng.integers(60_000, size=80))
    m, size = pm.DiscreteUniform("m", 100, 5000), pm.Normal("size", 0, 2)
    y = rng.normal(1.5 * np.sin(2 * np.pi * day / 1234))
    pm.Normal("y", size * pt.sin(2 * np.pi * day / m), 1, observed=y)
    return [m, size]


@model
def best_marker(rng: Generator) -> list:
    """Which one of 3,000 markers, in no order, explains a trait?"""
    x = rng.normal(size=(3000, 60))
    m, effect = pm.DiscreteUniform("m", 0, 2999), pm.Normal("effect")
    pm.Normal("y", effect * pt.as_tensor(x)[m], 1, observed=rng.normal(0.5 * x[1717]))
    return [effect, pt.eq(m, 1717)]


# A few elements with tied supports


@model
def ordered_breaks(rng: Generator) -> list:
    """An episode of higher counts, whose end comes after its start."""
    day = np.arange(60)
    start = pm.DiscreteUniform("start", 0, 60)
    end, rate = pm.DiscreteUniform("end", start, 60), pm.Gamma("rate", 2, 0.3, shape=3)
    y = rng.poisson(np.repeat([5, 8, 5], 20))
    pm.Poisson("y", rate[1 * (day >= start) + 1 * (day >= end)], observed=y)
    return [start, end, rate]


@model
def stage_lengths(rng: Generator) -> list:
    """Three stages whose lengths add up to 40 days."""
    lengths = pm.DirichletMultinomial("lengths", n=40, a=np.ones(3))
    stage = (np.arange(40)[:, None] >= lengths.cumsum()[:2]).sum(1)
    level = pm.Normal("level", 0, 3, shape=3)
    pm.Normal("y", level[stage], 1, observed=rng.normal(np.repeat([0, 1.5, 0.3], [10, 18, 12])))
    return [lengths, level]


# Many elements


@model
def latent_values(rng: Generator) -> list:
    """Each of 500 measurements has a class, and a true value whose prior the class picks."""
    m = pm.Bernoulli("m", 0.4, shape=500)
    z = pm.Normal("z", 2.0 * m - 1, 0.2, shape=500)
    pm.Normal("y", z, 1, observed=rng.normal(0, 1.4, 500))
    return [m.sum(), z[:5]]


@model
def squared_values(rng: Generator) -> list:
    """The same, where only the square of each true value is measured."""
    m = pm.Bernoulli("m", 0.4, shape=100)
    z = pm.Normal("z", 1.0 * m - 0.5, 1, shape=100)
    pm.Normal("y", z**2, 0.05, observed=rng.uniform(0.5, 2, 100))
    return [m.sum(), z[:5]]


@model
def scanned_chain(rng: Generator) -> list:
    """A hidden chain whose prior is written with a scan."""
    m, moves = pm.Bernoulli("m", 0.5, shape=100), pt.as_tensor(np.log([[0.9, 0.1], [0.1, 0.9]]))
    steps = pytensor.scan(lambda a, b: moves[a, b], [m[:-1], m[1:]], return_updates=False)
    pm.Potential("chain", steps.sum())
    gap = pm.HalfNormal("gap", 2)
    pm.Normal("y", gap * m, 1, observed=rng.normal(1.5 * (np.arange(100) // 10 % 2)))
    return [gap]


@model
def chains_with_effects(rng: Generator) -> list:
    """Sixty short hidden chains, each with a random intercept."""
    m = pm.Bernoulli("m", 0.5, shape=(60, 6))
    pm.Potential("chain", 1.5 * pt.eq(m[:, 1:], m[:, :-1]).sum())
    spread, gap = pm.HalfNormal("spread"), pm.HalfNormal("gap", 3)
    mean = pm.Normal("intercept", 0, spread, shape=(60, 1)) + gap * m
    y = rng.normal(rng.normal(size=(60, 1)) + 2 * (np.arange(6) > 2))
    pm.Normal("y", mean, 1, observed=y)
    return [spread, gap]


@model
def smooth_counts(rng: Generator) -> list:
    """Counts on a 12 by 12 grid, each near its neighbours, with too many values for a table."""
    m = pm.DiscreteUniform("m", 0, 15, shape=(12, 12))
    roughness = abs(m[1:] - m[:-1]).sum() + abs(m[:, 1:] - m[:, :-1]).sum()
    pm.Potential("field", -0.3 * roughness)
    pm.Normal("y", m, 2, observed=rng.normal(7, 3, (12, 12)))
    return [roughness, m.sum()]


@model
def interventions(rng: Generator) -> list:
    """Logistic growth over 20 years, in each of which there may have been a cull."""
    m, rate = pm.Bernoulli("m", 0.2, shape=20), pm.LogNormal("rate", -1, 0.3)

    def grow(cull: pt.TensorVariable, size: pt.TensorVariable, r: pt.TensorVariable) -> object:
        return size * pt.exp(r * (1 - size) - 0.3 * cull)

    sizes = pytensor.scan(grow, [m], [np.float64(0.2)], [rate], return_updates=False)
    pm.Normal("y", sizes, 0.1, observed=rng.normal(np.linspace(0.25, 0.9, 20), 0.1))
    return [rate, m.sum()]


@model
def inflated_counts(rng: Generator) -> list:
    """Three colonies that are empty or large, of which only a rough total is seen."""
    m = pm.ZeroInflatedPoisson("m", 0.5, [400, 420, 800], shape=3)
    pm.Normal("y", m.sum(), 200, observed=700.0)
    return [m]


def _collinear(rng: Generator, width: int, slab: Callable) -> list:
    x = rng.normal(size=(80, width))
    x[:, 1] = x[:, 0] + 0.05 * x[:, 1]
    x[:, 4] = x[:, 2] + x[:, 3] + 0.02 * x[:, 4]
    x[:, 5] = x[:, 2] - x[:, 3] + 0.02 * x[:, 5]
    m, noise = pm.Bernoulli("m", 3 / width, shape=width), pm.HalfNormal("noise", 2)
    y = rng.normal(x[:, [0, 2, 3]] @ [2.0, 3.0, 1.0])
    pm.Normal("y", x @ (m * slab(noise)), noise, observed=y)
    return [m[:6], noise]


@model
def rival_predictors(rng: Generator) -> list:
    """Selection among 500 predictors, of which some can stand in for others."""
    return _collinear(rng, 500, lambda noise: pm.Normal("beta", 0, 3 * noise, shape=500))


@model
def heavy_slabs(rng: Generator) -> list:
    """The same with Cauchy slabs."""
    return _collinear(rng, 500, lambda _: pm.Cauchy("beta", 0, 0.3, shape=500))


@model
def positive_rivals(rng: Generator) -> list:
    """The same among 12 predictors, whose effects can only be positive."""
    return _collinear(rng, 12, lambda _: pm.HalfNormal("beta", 10, shape=12))


@model
def free_knots(rng: Generator) -> list:
    """A linear spline with up to 10 knots."""
    x = np.linspace(0, 1, 100)
    m, knots = pm.DiscreteUniform("m", 1, 10), pm.Uniform("knots", shape=10)
    bends = pm.Normal("bends", 0, 20, shape=10) * (pt.arange(10) < m)
    line = pm.Normal("level", 0, 5) + pm.Normal("slope", 0, 20) * x
    curve = line + pt.maximum(x[:, None] - knots, 0) @ bends
    pm.Normal("y", curve, 0.2, observed=rng.normal(np.sin(9 * x), 0.2))
    return [m, curve[10::20]]
