"""Small random models with discrete variables, whose posterior is known by enumeration.

Given the discrete values and two scales, each is a Gaussian linear model. A seed picks the discrete
variables, the way in which they enter the mean, the hierarchy, and how the steps are asked for.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from harness import Biased, OtherStep, run, sample, values
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._model import ModelGraph, PointFunction
from pymc_cc._moves import KINDS, Unsuitable
from pymc_cc._sampler import plan

SPREAD_OF_SCALES = 0.3
FEWEST_EFFECTIVE = 30


class Discrete(NamedTuple):
    """``make`` adds the variables to a model. ``settings`` has a row for each joint value."""

    make: Callable
    settings: np.ndarray
    log_prior: np.ndarray


def every(*supports):
    return np.array(list(product(*supports)))


def one_indicator(rng):
    chance, k = rng.uniform(0.2, 0.8), every([0, 1])
    return Discrete(lambda: [pm.Bernoulli("k", chance)], k, stats.bernoulli.logpmf(k[:, 0], chance))


def one_category(rng):
    chances = rng.dirichlet(np.full(rng.integers(3, 7), 3.0))
    chances[-2] *= rng.integers(2)
    chances /= chances.sum()
    k = np.flatnonzero(chances)[:, None]
    return Discrete(lambda: [pm.Categorical("k", chances)], k, np.log(chances[k[:, 0]]))


def one_range(rng):
    lower = pick(rng, [-3, 0, 1])
    upper = lower + pick(rng, [3, 8, 60])
    k = every(range(lower, upper + 1))
    return Discrete(lambda: [pm.DiscreteUniform("k", lower, upper)], k, np.zeros(len(k)))


def counts(rng):
    size = pick(rng, [1, 1, 2, 3])
    k, mean = every(*[range(40 if size == 1 else 13)] * size), 4 if size == 1 else 1.2
    shape = () if size == 1 else (size,)
    log_prior = stats.poisson.logpmf(k, mean).sum(1)
    return Discrete(lambda: [pm.Poisson("k", mean, shape=shape)], k, log_prior)


def indicators(rng):
    shape = [(2,), (3,), (7,), (2, 4), (10,)][rng.integers(5)]
    k = every(*[[0, 1]] * math.prod(shape))
    n_on, n_off = k.sum(1), (1 - k).sum(1)
    if rng.random() < 0.4:
        log_prior = special.betaln(2 + n_on, 3 + n_off)
        return Discrete(lambda: [pm.Bernoulli("k", pm.Beta("p", 2, 3), shape=shape)], k, log_prior)
    return Discrete(lambda: [pm.Bernoulli("k", 0.4, shape=shape)], k, n_on * special.logit(0.4))


def allocations(rng):
    size = pick(rng, [2, 4, 6])
    k = every(*[range(3)] * size)
    log_prior = special.gammaln(2 + np.eye(3)[k].sum(1)).sum(1)

    def make():
        return [pm.Categorical("k", pm.Dirichlet("w", np.full(3, 2.0)), shape=size)]

    return Discrete(make, k, log_prior)


def mixed_supports(rng):
    size = pick(rng, [1, 3])
    k = every([0, 1], *[range(4)] * size)
    log_prior = stats.binom.logpmf(k[:, 1:], 3, 0.3 + 0.3 * k[:, :1]).sum(1)

    def make():
        first = pm.Bernoulli("k", 0.5)
        return [first, pm.Binomial("j", 3, 0.3 + 0.3 * first, shape=size if size > 1 else ())]

    return Discrete(make, k, log_prior)


def model_and_states(rng):
    k = every(*[[0, 1]] * 7)
    log_prior = stats.bernoulli.logpmf(k[:, 1:], 0.3 + 0.4 * k[:, :1]).sum(1)

    def make():
        first = pm.Bernoulli("k", 0.5)
        return [first, pm.Bernoulli("j", 0.3 + 0.4 * first, shape=6)]

    return Discrete(make, k, log_prior)


def part_of_a_total(rng):
    most = pick(rng, [3, 12])
    k = np.array([(total, part) for total in range(1, most + 1) for part in range(total + 1)])

    def make():
        total = pm.DiscreteUniform("k", 1, most)
        return [total, pm.Binomial("j", total, 0.4)]

    return Discrete(make, k, stats.binom.logpmf(k[:, 1], k[:, 0], 0.4))


def multinomial(rng):
    total, chances = pick(rng, [2, 7]), [0.2, 0.3, 0.5]
    k = every(*[range(total + 1)] * 3)
    k = k[k.sum(1) == total]
    log_prior = stats.multinomial.logpmf(k, total, chances)
    return Discrete(lambda: [pm.Multinomial("k", total, chances)], k, log_prior)


DISCRETES = [
    *(one_indicator, one_category, one_range, counts, mixed_supports, model_and_states),
    *(indicators, indicators, indicators, allocations, part_of_a_total, multinomial),
]

# Each takes NumPy or PyTensor as xp, and must be linear in b.
MEANS = {
    "slopes": lambda xp, k, b, x: x @ (xp.minimum(k, 2) * b),
    "mask": lambda xp, k, b, x: x[:, k > 0] @ b[k > 0],
    "own effects": lambda xp, k, b, x: xp.minimum(k, 2) * b,
    "levels": lambda xp, k, b, x: b[k] + k,
    "shift": lambda xp, k, b, x: b[0] + x @ xp.tanh(k / 3),
    "nested": lambda xp, k, b, x: x @ (b * (np.arange(8) < k[0])),
    "change": lambda xp, k, b, x: xp.where(np.arange(12) < k[0], b[0], b[1]),
}
POTENTIALS = {
    "neighbours": lambda xp, k: -0.6 * xp.abs(k[1:] - k[:-1]),
    "second neighbours": lambda xp, k: -0.5 * xp.abs(k[2:] - k[:-2]).sum() - 0.2 * k[0] * k[1],
    "at most three": lambda xp, k: xp.where((k > 0).sum() <= 3, 0, -np.inf),
    "tilt": lambda xp, k: -0.1 * k.sum(),
}


def means_for(settings):
    size, is_small = settings.shape[1], settings.min() >= 0 and settings.max() <= 5
    names = ["slopes", "mask", "shift"]
    names += ["nested", "nested", "change"] if size == 1 else ["slopes", "own effects"]
    return names + ["levels"] * (2 if is_small else 0)


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


@dataclass
class Case:
    """A model, its exact posterior, and the way to sample it."""

    seed: int
    traits: dict = field(default_factory=dict)

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        family = pick(rng, DISCRETES)
        self.discrete = family(rng)
        settings = self.discrete.settings
        size = settings.shape[1]
        self.traits = traits = {
            "discrete": f"{family.__name__} {settings.shape}",
            "mean": pick(rng, means_for(settings)),
            "potential": pick(
                rng, [None] * 4 + list(POTENTIALS) if size > 2 else [None, None, "tilt"]
            ),
            "centre": rng.random() < 0.3,
            "scale": rng.random() < 0.3,
            "noise": rng.random() < 0.4,
            "step": pick(rng, ["FrozenCCStep"] * 3 + ["CarlinChibStep"]),
            "vars": pick(rng, ["index"] * 4 + ["with b", "all", "a step for each"]),
            "spelling": pick(rng, ["names", "variables", "values", "tuple", "bare"]),
            "handed over": rng.random() < 0.2,
            "options": pick(rng, [{}] * 10 + OPTIONS),
        }
        if traits["mean"] == "nested" and rng.random() < 0.4:
            traits["options"] = {"strategy": "local_jumps"}
        widths = {"levels": int(settings.max()) + 1, "shift": 1, "nested": 8, "change": 2}
        self.width = widths.get(traits["mean"], size)
        self.x = rng.normal(0, 0.7, (12, 8 if traits["mean"] == "nested" else size))
        self.log_prior = self.discrete.log_prior + [np.sum(self.potential(np, k)) for k in settings]
        truth = settings[rng.choice(len(settings), p=special.softmax(self.log_prior))]
        mean = self.mean(np, truth, rng.normal(size=self.width))
        self.y = mean + rng.normal(size=len(mean))
        self.model = self._model()
        if traits["potential"] == "at most three":
            # PyMC's own start may be ruled out, and pm.sample would refuse it.
            for x, start in zip(self.index, np.split(truth, [1] if len(self.index) > 1 else [])):
                self.model.set_initval(x, start.reshape(x.type.shape))

    def mean(self, xp, k, b):
        x = self.x if xp is np else pt.as_tensor(self.x)
        return MEANS[self.traits["mean"]](xp, k, b, x)

    def potential(self, xp, k):
        name = self.traits["potential"]
        return POTENTIALS[name](xp, k) if name else 0.0

    def _model(self):
        traits = self.traits
        with pm.Model() as model:
            self.index = self.discrete.make()
            k = self.index[0]
            if len(self.index) > 1 or k.ndim != 1:
                k = pt.concatenate([x.ravel() for x in self.index])
            if traits["potential"]:
                pm.Potential("tie", self.potential(pt, k))
            scale = pm.LogNormal("scale", 0, SPREAD_OF_SCALES) if traits["scale"] else 1.0
            centre = pm.Normal("centre", 0, scale) if traits["centre"] else 0.0
            b = pm.Normal("b", centre, scale, shape=self.width)
            noise = pm.LogNormal("noise", 0, SPREAD_OF_SCALES) if traits["noise"] else 1.0
            pm.Normal("y", self.mean(pt, k, b), noise, observed=self.y)
        return model

    def posterior(self):
        """Return the probability of each setting, and the mean of the first coefficient."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(25)
        grid, fixed = (np.exp(2 * SPREAD_OF_SCALES * nodes), weights), (np.ones(1), np.ones(1))
        (scales, by_scale), (noises, by_noise) = (
            grid if self.traits[name] else fixed for name in ("scale", "noise")
        )
        prior = np.eye(self.width) + self.traits["centre"]
        logs, means = [], []
        for k in self.discrete.settings:
            offset = self.mean(np, k, np.zeros(self.width))
            design = np.transpose([self.mean(np, k, b) - offset for b in np.eye(self.width)])
            roots, axes = np.linalg.eigh(design @ prior @ design.T)
            residual = (self.y - offset) @ axes
            variances = scales[:, None, None] * roots + noises[:, None]
            heights = -(np.log(variances) + residual**2 / variances).sum(-1) / 2
            heights += np.log(np.outer(by_scale, by_noise))
            first = scales[:, None] * ((residual / variances) @ (prior[0] @ design.T @ axes))
            logs.append(special.logsumexp(heights))
            means.append((special.softmax(heights) * first).sum())
        chances = special.softmax(self.log_prior + logs)
        return chances, chances @ means

    def _spelled(self, variables):
        spelling = self.traits["spelling"]
        if spelling == "names":
            return [x.name for x in variables]
        if spelling == "values":
            return [self.model.rvs_to_values[x] for x in variables]
        if spelling == "bare" and len(variables) == 1:
            return variables[0]
        return tuple(variables) if spelling == "tuple" else list(variables)

    def steps(self):
        """Build our steps. A forced option may be refused; the defaults never may."""
        traits, model = self.traits, self.model
        groups = {
            "index": [self.index],
            "with b": [[*self.index, model["b"]]],
            "all": [model.free_RVs],
            "a step for each": [self.index[:1], self.index[1:]],
        }[traits["vars"]]
        if traits["vars"] == "a step for each" and len(self.index) > 1:
            groups = [[x, model["b"]] for x in self.index]
        make, options = getattr(cc, traits["step"]), traits["options"]
        return [
            make(self._spelled(group), model=model, progressbar=False, **options)
            for group in groups
            if group
        ]


OPTIONS = [
    {"pseudo_priors": "prior"},
    {"pseudo_priors": "prior", "candidates": 3},
    {"neighbourhood": 3},
    *({"strategy": x} for x in ("dependent", "independent", "summed_out", "listed", "selection")),
]


class RandomWalk(OtherStep):
    """Moves what our steps leave, one element at a time. PyMC's steps would have to compile."""

    def __init__(self, model, taken):
        graph = ModelGraph(model)
        self.parameters = list(graph.parameters.values())
        self.left = [p for p in self.parameters if p.value.name not in taken]
        self.density = PointFunction(graph, [sum(term.sum() for term in graph.terms.values())])

    def step(self, point):
        point = dict(point)
        for moved in self.left:
            for element in range(moved.size):
                # Choose among a grid of points laid at random over the present one.
                rows = {p.name: point[p.value.name][None] for p in self.parameters}
                rows[moved.name] = grid = rows[moved.name].repeat(16, 0)
                spacing = self.rng.uniform(0.1, 0.6)
                grid.reshape(16, -1)[:, element] += spacing * (
                    np.arange(16) - self.rng.integers(16)
                )
                heights = self.density(rows)[0] + self.rng.gumbel(size=16)
                point[moved.value.name] = np.array(grid[heights.argmax()])
        return point, [{}]


class Stuck(AssertionError):
    """The chain moved too little to be checked."""


def _assert_mean(label, series, exact, variance):
    series = series.astype(float)
    ess = np.asarray(az.ess(series, method="mean")).item() if series.std() else 0
    if ess < FEWEST_EFFECTIVE:
        raise Stuck(f"{label} has an effective size of {ess:.0f}")
    error = np.sqrt(max(variance, series.var()) / ess)
    if abs(series.mean() - exact) > 4.5 * error:
        raise Biased(f"{label}: {series.mean():.3f} ± {error:.3f}, exact {exact:.3f}")


def _assert_estimates(case, result, chances):
    """What the package reports must be within its own errors of the truth."""
    settings = case.discrete.settings
    if settings.shape[1] == 1:
        table = cc.model_probabilities(result, "k")
        exact = np.array([chances[settings[:, 0] == value].sum() for value in table.index])
    elif len(case.index) == 1 and case.traits["discrete"].startswith("indicators"):
        table, exact = cc.inclusion_probabilities(result, "k"), chances @ settings
    else:
        return
    if (np.abs(table["probability"] - exact) > 4.5 * table["mcse"] + 0.01).any():
        raise Biased(f"the estimates are\n{table.assign(exact=exact)}")


def assert_agrees(case, result):
    chances, first_mean = case.posterior()
    settings, b = case.discrete.settings, values(result, "b")[..., 0]
    k = np.concatenate([values(result, x.name).reshape(*b.shape, -1) for x in case.index], -1)
    if not set(map(tuple, k.reshape(b.size, -1))) <= set(map(tuple, settings[chances > 0])):
        raise Biased("an impossible value was drawn")
    quantities = {f"k[{i}]": lambda k, i=i: k[..., i] for i in range(k.shape[-1])}
    quantities["the likeliest setting"] = lambda k: (k == settings[chances.argmax()]).all(-1)
    for label, quantity in quantities.items():
        exact = chances @ quantity(settings)
        if (variance := chances @ (quantity(settings) - exact) ** 2) > 0.03:
            _assert_mean(label, quantity(k), exact, variance)
    _assert_mean("b[0]", b, first_mean, 0)
    _assert_estimates(case, result, chances)


REFUSALS = {
    "independent": "'[kj].*cannot be shown to be independent given the rest",
    "summed_out": "'[kj].*(cannot be shown to be independent, or to form|too many likely values)",
    "selection": "'[kj].*does not select the terms of a regression",
    "listed": "'[kj].*(Too many other variables are tied to it|too many to list)",
    "local_jumps": "'[kj].*No variable has one more element in use",
}
"""What each strategy says of a model without its structure. No other option may be refused."""


def check_case(case, draws=1000, **sampling):
    """Return the kinds of index that served, or none for one of the `REFUSALS`.

    With options for it, ``pm.sample`` runs the chains, and assigns what our steps leave.
    """
    kinds, plan_with, passed_over = [], plan._plan_with, []

    def noting_the_kind(kind, options):
        # Small models are never too costly for a kind, as large ones are. The last must serve all.
        can_pass = not (passed_over or case.traits["options"] or type(kind) is KINDS[-1])
        if case.traits["handed over"] and can_pass:
            passed_over.append(kind)
            raise Unsuitable("It is taken to be too costly.")
        found = plan_with(kind, options)
        kinds.append(type(kind).__name__)
        return found

    try:
        with patch.object(plan, "_plan_with", noting_the_kind):
            steps = case.steps()
    except ValueError as error:
        expected = REFUSALS.get(case.traits["options"].get("strategy"))
        if expected and re.search(expected, str(error)):
            return []
        raise
    if sampling:
        result = sample(steps, draws, model=case.model, **sampling)
    else:
        taken = {x.name for step in steps for x in step.vars}
        others = [RandomWalk(case.model, taken)] if len(taken) < len(case.model.free_RVs) else []
        result = run(steps + others, case.model, draws, seed=case.seed)
    assert_agrees(case, result)
    return kinds
