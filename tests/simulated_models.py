"""Hierarchical models drawn at random, with data simulated from their own priors.

The parameters that made the data are then an exact draw from the posterior. If their importance
weight is far above that of every draw of the fit, the fit has missed the mass where they lie. This
needs no reference value (compare Grosse, Ghahramani and Adams's bidirectional Monte Carlo).

    python tests/simulated_models.py FIRST_SEED HOW_MANY
"""

import logging
import sys
import time
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import softmax

from pymc_cc._display import FitProgress
from pymc_cc._evidence import EvidenceEstimator, goal_for
from pymc_cc._model import Marginal, read_model

MISSED = 3.0  # log weight above the largest that the fit drew
N_DRAWS = 400

SCALES = {
    "half normal": lambda name: pm.HalfNormal(name, 0.7),
    "half t": lambda name: pm.HalfStudentT(name, 4, 0.4),
    "exponential": lambda name: pm.Exponential(name, 2),
    "uniform": lambda name: pm.Uniform(name, 0, 1.5),
    "inverse gamma": lambda name: pm.InverseGamma(name, 2, 0.3) ** 0.5,
}
EFFECTS = {
    "normal": lambda name, by, n: pm.Normal(name, 0, by, shape=n),
    "student": lambda name, by, n: pm.StudentT(name, 4, mu=0, sigma=by, shape=n),
    "laplace": lambda name, by, n: pm.Laplace(name, 0, by, shape=n),
    "skew": lambda name, by, n: pm.SkewNormal(name, alpha=4, mu=0, sigma=by, shape=n),
    "spiked": lambda name, by, n: pm.NormalMixture(
        name, [0.6, 0.4], [0, 0], by * np.array([0.05, 1]), shape=n
    ),
    "two humps": lambda name, by, n: pm.NormalMixture(
        name, [0.3, 0.7], by * np.array([-1.0, 0.6]), by * 0.2, shape=n
    ),
    "frailty": lambda name, by, n: pt.log(pm.Gamma(name, 1 + by**-2, 1 + by**-2, shape=n)),
    "zero-sum": lambda name, by, n: pm.ZeroSumNormal(name, by, shape=n),
    "walk": lambda name, by, n: pm.Normal(name, 0, by * 2 / n**0.5, shape=n).cumsum(),
}


def _latent_counts(eta):
    rate = pt.exp(1 + pt.tanh(eta))
    return pm.Binomial("y", pm.Poisson("n", rate), pm.Beta("p", 6, 4))


def _occupancy(eta):
    return pm.Binomial("y", 4, pm.Bernoulli("here", logit_p=eta) * pm.Beta("p", 4, 3))


def _ordinal(eta):
    cuts = (
        pm.Normal("cut", -1, 0.5) + pt.concatenate([[0], pm.Gamma("gaps", 4, 4, shape=2)]).cumsum()
    )
    return pm.OrderedLogistic("y", eta=eta, cutpoints=cuts, compute_p=False)


def _contaminated(eta):
    share = pm.Beta("share", 2, 10)
    return pm.NormalMixture("y", pt.stack([1 - share, share]), eta[:, None], [0.5, 3])


LIKELIHOODS = {
    "normal": lambda eta: pm.Normal("y", eta, pm.LogNormal("sigma", -0.5, 0.5)),
    "lognormal": lambda eta: pm.LogNormal("y", eta, pm.Gamma("sigma", 3, 5)),
    "student": lambda eta: pm.StudentT("y", 3, mu=eta, sigma=pm.Gamma("sigma", 3, 5)),
    "logistic": lambda eta: pm.Bernoulli("y", logit_p=eta),
    "binomial": lambda eta: pm.Binomial("y", 6, logit_p=eta),
    "Poisson": lambda eta: pm.Poisson("y", pt.exp(eta)),
    "negative binomial": lambda eta: pm.NegativeBinomial(
        "y", mu=pt.exp(eta), alpha=pm.Gamma("alpha", 4, 1)
    ),
    "ordinal": _ordinal,
    "contaminated": _contaminated,
    "occupancy": _occupancy,
    "latent counts": _latent_counts,
}


def _correlated(name, level, x, is_centred):
    shape = level.max() + 1, 2
    scales = pm.HalfNormal.dist([0.7, 0.3], shape=2)
    packed = pm.LKJCholeskyCov(f"{name}_root", n=2, eta=2, sd_dist=scales, compute_corr=False)
    root = pm.math.expand_packed_triangular(2, packed)
    if is_centred:
        u = pm.MvNormal(name, np.zeros(2), chol=root, shape=shape)
    else:
        u = pm.Normal(name, shape=shape) @ root.T
    return u[level, 0] + u[level, 1] * x


def _varying(name, level, x, kinds, rng):
    """Return one grouping factor's part of the linear predictor, and words for it."""
    kind, scale, is_centred = rng.choice(kinds), rng.choice(list(SCALES)), rng.random() < 0.5
    words = f"{level.max() + 1} {'centred ' * is_centred}{kind}"
    if kind == "correlated":
        return _correlated(name, level, x, is_centred), words
    by = SCALES[scale](f"{name}_scale")
    n = int(level.max() + 1)
    u = EFFECTS[kind](name, by, n) if is_centred else by * EFFECTS[kind](name, 1.0, n)
    return u[level], f"{words} ({scale})"


def random_model(seed):
    """Return a model with simulated data, the true values of its parameters, and words for it."""
    rng = np.random.default_rng(seed)
    n_groups, each = int(rng.choice([6, 15, 40])), int(rng.choice([1, 3, 6]))
    group, x = np.arange(n_groups).repeat(each), rng.normal(size=n_groups * each)
    likelihood, design = (
        rng.choice(list(LIKELIHOODS)),
        rng.choice(["one", "one", "crossed", "nested"]),
    )
    with pm.Model() as model:
        eta, words = _varying("u", group, x, [*EFFECTS, "normal", "correlated", "correlated"], rng)
        if design != "one":
            level = np.arange(len(x)) % 5 if design == "crossed" else group % 3
            part, more = _varying("v", level, x, ["normal", "normal", "student", "correlated"], rng)
            eta, words = eta + part, f"{words}, {design} with {more}"
        LIKELIHOODS[likelihood](eta + pm.Normal("a") + pm.Normal("b", 0, 0.5) * x)
    drawn = pm.draw(model.basic_RVs, random_seed=seed, mode="FAST_COMPILE")
    truth = {rv.name: value for rv, value in zip(model.basic_RVs, drawn)}
    return pm.observe(model, {"y": truth.pop("y")}), truth, f"{words}; {each} {likelihood} each"


class Outcome(NamedTuple):
    excess: float
    """The truth's log weight over the largest that the fit drew."""
    rank: float
    """The posterior probability of a smaller weight, which is uniform for a sound fit."""
    problems: list[str]

    @property
    def verdict(self):
        return "flagged" if self.problems else "covered" if self.excess < MISSED else "MISSED"


def coverage(model, truth, seed, measures=True):
    """Fit a model as `evidence` does, and weigh the true parameters. Only a measure can flag it."""
    rng, goal = np.random.default_rng(seed), goal_for(0.1, 20_000)
    estimator = EvidenceEstimator(read_model(model), "the model", {})
    estimator.fit(goal, rng, FitProgress(False))
    if measures:
        estimator.measure(goal, rng, FitProgress(False))
    (posterior,), (fit,) = estimator.integral.posteriors, estimator.integral.fits
    assert isinstance(posterior, Marginal) or not posterior.target.index.size
    natural = {name: truth[name][None] for name in posterior.space.names}
    z = posterior.target.from_natural(posterior.m, posterior.base[None], natural)
    own = fit.log_weights(posterior, z[:, posterior.free], rng)[0]
    others = fit.candidates(posterior, rng, N_DRAWS)[1]
    problems = estimator.problems(goal) if measures else []
    return Outcome(own - others.max(), softmax(others) @ (others < own), problems)


def main(first, n):
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.INFO)
    verdicts, ranks = Counter(), []
    for seed in range(first, first + n):
        model, truth, words = random_model(seed)
        start, outcome = time.process_time(), coverage(model, truth, seed)
        verdicts[outcome.verdict] += 1
        ranks.append(outcome.rank)
        seconds = time.process_time() - start
        line = (
            f"{seed:5} {outcome.verdict:8}{outcome.excess:6.1f}{outcome.rank:6.2f}{seconds:5.1f} s"
        )
        print(line, words, flush=True)
    print(dict(verdicts), "ranks by fifths:", np.histogram(ranks, 5, (0, 1))[0])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
