"""Generated models with exact answers: varied spellings, transforms, supports and step orders."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import OtherStep, assert_distribution, assert_mean, run, values
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from models import linear_evidence, normalise
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.graph import ModelGraph

PRIORS = {
    "none": (lambda name: pm.Normal(name, 0.5, 1), stats.norm(0.5, 1)),
    "log": (lambda name: pm.Gamma(name, 2, 2), stats.gamma(2, scale=0.5)),
    "logodds": (lambda name: pm.Beta(name, 2, 3), stats.beta(2, 3)),
    "interval": (lambda name: pm.Uniform(name, -1, 2), stats.uniform(-1, 3)),
    "half interval": (
        lambda name: pm.TruncatedNormal(name, 0, 1, upper=1),
        stats.truncnorm(-np.inf, 1),
    ),
}


def nested_switch(position, branches):
    chosen = branches[0]
    for k, branch in enumerate(branches[1:], 1):
        chosen = pt.switch(pt.eq(position, k), branch, chosen)
    return chosen


SPELLINGS = {
    "stack": lambda position, branches: pt.stack(branches)[position],
    "switch": nested_switch,
    "blend": lambda position, branches: sum(pt.eq(position, k) * b for k, b in enumerate(branches)),
    "one-hot": lambda position, branches: (
        pt.as_tensor(np.eye(len(branches)))[position] @ pt.stack(branches)
    ),
}
SUPPORTS = {
    "categorical": (
        lambda n: pm.Categorical("m", np.arange(2, n + 2) / np.arange(2, n + 2).sum()),
        0,
        lambda n: np.arange(2, n + 2),
    ),
    "shifted": (lambda n: pm.DiscreteUniform("m", 3, n + 2), 3, np.ones),
    "binomial": (
        lambda n: pm.Binomial("m", n - 1, 0.5),
        0,
        lambda n: stats.binom.pmf(range(n), n - 1, 0.5),
    ),
}
STEPS = [
    (cc.FrozenCCStep, {}),
    (cc.FrozenCCStep, {"pseudo_priors": "prior", "candidates": 3}),
    (cc.FrozenCCStep, {"strategy": "neighbourhood"}),
    (cc.CarlinChibStep, {}),
    (cc.CarlinChibStep, {"refresh": "random_walk"}),
    (cc.IndexGibbsStep, {}),
]


class ShiftMetropolis(OtherStep):
    """A neighbouring step that compiles nothing: Metropolis with the prior as its proposal."""

    def __init__(self, model):
        self.graph = ModelGraph(model)
        self.likelihood = PointFunction(self.graph, [self.graph.terms["y"]])

    def step(self, point):
        both = {name: np.array([point[p.value.name]]) for name, p in self.graph.parameters.items()}
        both["shift"] = np.append(both["shift"], self.rng.normal(0, 0.5))
        old, new = self.likelihood(both)[0]
        accepted = new - old > -self.rng.standard_exponential()
        return point | {"shift": np.array(both["shift"][int(accepted)])}, [{}]


SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)


@pytest.mark.long
@settings(SEEDED, max_examples=16)
@given(
    priors=st.lists(st.sampled_from(sorted(PRIORS)), min_size=2, max_size=4),
    spelling=st.sampled_from(sorted(SPELLINGS)),
    support=st.sampled_from(sorted(SUPPORTS)),
    on_likelihoods=st.booleans(),
    step=st.sampled_from(STEPS),
    neighbour=st.sampled_from([None, "before", "after"]),
    y=st.sampled_from([-0.5, 0.4, 1.3]),
)
def test_the_posterior_is_exact(priors, spelling, support, on_likelihoods, step, neighbour, y):
    build_index, lowest, prior_weights = SUPPORTS[support]
    with pm.Model() as model:
        position, shift = build_index(len(priors)) - lowest, pm.Normal("shift", 0, 0.5)
        means = [shift + PRIORS[kind][0](f"theta{k}") for k, kind in enumerate(priors)]
        if on_likelihoods:
            pm.Potential(
                "y",
                SPELLINGS[spelling](
                    position, [pm.logp(pm.Normal.dist(mean, 0.6), y) for mean in means]
                ),
            )
        else:
            pm.Normal("y", SPELLINGS[spelling](position, means), 0.6, observed=y)
        steps = [
            step[0]([rv for rv in model.free_RVs if not (neighbour and rv is shift)], **step[1])
        ]
        if neighbour:
            other = ShiftMetropolis(model)
            steps.insert(neighbour == "after", other)
    result = run(steps, model, 900, tune=90)

    quantiles = np.array([PRIORS[kind][1].ppf((np.arange(4000) + 0.5) / 4000) for kind in priors])
    joint = special.softmax(
        np.log(prior_weights(len(priors)))[:, None] + stats.norm.logpdf(y, quantiles, 0.61**0.5)
    )
    for k, probability in enumerate(joint.sum(1)):
        assert_mean(values(result, "m") == lowest + k, probability, min_ess=100)
    assert_mean(values(result, "shift"), np.sum(joint * (y - quantiles)) * 0.25 / 0.61, min_ess=30)


SELECTIONS = {
    "product": lambda m, beta, design: (m * beta) @ design,
    "switch": lambda m, beta, design: pt.switch(m, beta, 0) @ design,
    "masked design": lambda m, beta, design: beta @ (m[:, None] * design),
    "term by term": lambda m, beta, design: sum(m[i] * beta[i] * x for i, x in enumerate(design)),
}


@pytest.mark.long
@settings(SEEDED, max_examples=8)
@given(
    spelling=st.sampled_from(sorted(SELECTIONS)),
    n_tied=st.integers(2, 6),
    slack=st.sampled_from([0.01, 0.3]),
    slab_sd=st.sampled_from([2.0, 20.0]),
    step=st.sampled_from([cc.FrozenCCStep, cc.CarlinChibStep]),
    seed=st.integers(0, 99),
)
def test_selection_among_collinear_predictors(spelling, n_tied, slack, slab_sd, step, seed):
    rng, half = np.random.default_rng(seed), n_tied // 2
    design = rng.normal(size=(7, 40))
    signal = design[:half].sum(0)
    design[half] = signal - design[half + 1 : n_tied].sum(0) + slack * design[half]
    y = signal + rng.normal(size=40)
    with pm.Model() as model:
        m, beta = pm.Bernoulli("m", 0.5, shape=7), pm.Normal("beta", 0, slab_sd, shape=7)
        pm.Normal("y", SELECTIONS[spelling](m, beta, design), 1, observed=y)
        draws = values(run(step([m]), model, 1500), "m")
    masks = np.array(list(product((0, 1), repeat=7)))
    exact = normalise([linear_evidence(y, design * mask[:, None], slab_sd) for mask in masks])
    assert_distribution(draws @ 2 ** np.arange(7)[::-1], exact, min_ess=50)
