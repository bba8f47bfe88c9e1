"""No chain writes into anything that another chain reads."""

import numpy as np
import pymc as pm
import pytest

import pymc_cc as cc
from pymc_cc._model.pymc_internals import _require
from pymc_cc._sampler.chain import Chain

INDICES = {
    "all": lambda: pm.Bernoulli("m", 0.5, shape=1),
    "neighbourhood": lambda: pm.Poisson("m", 1, shape=1),
    "independent": lambda: pm.Bernoulli("m", 0.5, shape=5),
    "selection": lambda: pm.Bernoulli("m", 0.5, shape=5),
    "dependent": lambda: pm.Binomial("m", 2, 0.5, shape=5),
}


def walk(chain, model, scale):
    point, rng = model.initial_point() | {"scale_log__": np.array(scale)}, np.random.default_rng(0)
    for _ in range(10):
        point, _ = chain.transition(point, rng, False)
        yield point["b"].tolist()


@pytest.mark.parametrize("strategy", INDICES)
def test_chains_in_turn_draw_what_they_would_alone(strategy):
    with pm.Model() as model:
        m = INDICES[strategy]()
        effect = m * pm.Normal("b", 0, pm.HalfNormal("scale"), shape=m.type.shape)
        mean = effect.cumsum() if strategy in ("selection", "dependent") else effect
        pm.Normal("y", mean, 1, observed=np.ones(m.type.shape))
        step = cc.CarlinChibStep(["m", "b"])
    assert step.strategy == strategy
    plan, before = step._plan, dict(step._plan.target.context)
    alone = [list(walk(Chain(plan), model, scale)) for scale in (-1.0, 1.0)]
    in_turn = zip(*(walk(Chain(plan), model, scale) for scale in (-1.0, 1.0)))
    assert list(map(list, zip(*in_turn))) == alone
    assert alone[0] != alone[1]
    assert all(plan.target.context[name] is value for name, value in before.items())


def test_a_renamed_private_name_of_pymc_fails_loudly():
    with pytest.raises(AttributeError, match="Upgrade pymc-cc"):
        _require(object, "_progressbar_config")
