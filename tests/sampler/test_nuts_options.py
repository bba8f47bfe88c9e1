"""Options for NUTS in a call of pm.sample whose variables our step has all taken."""

import pymc as pm
import pytest
from harness import sample, values
from models import slope_model
from pymc.step_methods.compound import CompoundStep

import pymc_cc as cc


@pytest.mark.parametrize(
    ("kind", "wrap", "options"),
    [
        (cc.FrozenCCStep, lambda step: step, {"target_accept": 0.9}),
        (cc.CarlinChibStep, lambda step: [step], {"nuts": {"max_treedepth": 12}}),
        (cc.IndexGibbsStep, lambda step: CompoundStep([step]), {"slice": {"w": 2.0}}),
    ],
)
def test_options_for_a_step_with_nothing_to_move_change_nothing(kind, wrap, options):
    with slope_model() as model:
        step = kind(["m"])
        plain, asked = (sample(wrap(step), 20, tune=5, **x) for x in ({}, options))
    assert len(step.vars) == len(model.free_RVs)
    for name in plain["posterior"].data_vars:
        assert (values(plain, name) == values(asked, name)).all()


def test_a_misspelt_option_is_still_refused():
    with slope_model(), pytest.raises(ValueError, match="target_acept"):
        sample(cc.FrozenCCStep(["m"]), target_acept=0.9)


def test_a_misspelt_option_of_nuts_is_reported():
    with slope_model(), pytest.warns(UserWarning, match="target_acept"):
        sample(cc.FrozenCCStep(["m"]), 5, tune=0, nuts={"target_acept": 0.9})


@pytest.mark.parametrize(
    ("kind", "options", "asked"),
    [
        (pm.NUTS, {"target_accept": 0.99}, {"nuts": {"target_accept": 0.99}}),
        (pm.HamiltonianMC, {"target_accept": 0.99}, {"nuts": {"target_accept": 0.99}}),
        (pm.NUTS, {"max_treedepth": 12}, {"nuts": {"max_treedepth": 12}}),
        (pm.Slice, {"w": 2.0}, {"slice": {"w": 2.0}}),
    ],
)
def test_options_that_miss_the_users_own_step_are_reported(kind, options, asked):
    def assign(**own):
        theirs = kind([model["a"]], compile_kwargs={"mode": "FAST_COMPILE"}, **own)
        assign_to = [CompoundStep([ours, theirs])]
        pm.sampling.mcmc.instantiate_steppers(model, assign_to, {}, step_kwargs=asked)

    ((key, value),) = options.items()
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("m", 0.5) + pm.Normal("a"), observed=1.0)
        ours = cc.IndexGibbsStep(["m", "a"])
        with pytest.warns(UserWarning, match=rf"Write {kind.__name__}\(..., {key}={value}\)"):
            assign()
        assign(**options)


def test_a_call_without_our_step_is_still_refused():
    with pm.Model(), pytest.raises(ValueError, match="nuts"):
        sample(pm.BinaryGibbsMetropolis([pm.Bernoulli("m", 0.5)]), target_accept=0.9)


@pytest.mark.parametrize("strategy", ["dependent", "all"])
def test_a_higher_target_accept_changes_the_steps_own_gradient_moves(strategy):
    with pm.Model():
        m = pm.Bernoulli("m", 0.5, shape=3)
        pm.Normal("y", pm.Normal("shift") + m.sum(), observed=[1.0, 2.0])
        refresh = "nuts" if strategy == "all" else None
        step = cc.CarlinChibStep([m], strategy=strategy, refresh=refresh)
        usual, same, careful = (
            values(sample(step, 20, tune=50, **options), "shift")
            for options in ({}, {"target_accept": 0.8}, {"target_accept": 0.999})
        )
    assert (usual == same).all()
    assert (usual != careful).any()
