"""The paper's samplers are exactly the paper's."""

import numpy as np
import pymc as pm
import pytest
from harness import Biased, assert_mean, run, values
from models import (
    CENTRES,
    GRID,
    SPREAD,
    SQUARED_JOINT,
    SQUARED_MEAN,
    STRATA_PSEUDO_PRIORS,
    draw_squared,
    squared_model,
    strata_model,
)
from scipy import stats

import pymc_cc as cc
from pymc_cc._moves import proposers as _proposers
from pymc_cc._moves import refresh as _refresh

EXACT = cc.ExactConditional(lambda point, rng: {"z": rng.normal(CENTRES[point["m"]], SPREAD)})
PRIORS = [stats.norm(centre, SPREAD) for centre in CENTRES]
OFF_CENTRE = {"pseudo_priors": STRATA_PSEUDO_PRIORS}


def draw_strata(rng, n):
    m = rng.integers(2, size=n)
    return m, rng.normal(CENTRES[m], SPREAD)


def one_transition(step, draw, n):
    """Apply the kernel once to each of many exact draws, so that the results are independent."""
    m, z = draw(np.random.default_rng(2), n)
    step.stop_tuning()
    after = [step.step({"m": np.array(a), "z": np.array(b)})[0] for a, b in zip(m, z)]
    return {"m": m, "z": z}, {name: np.array([point[name] for point in after]) for name in "mz"}


def assert_independent_mean(x, exact):
    if not abs(x.mean() - exact) <= 4.5 * x.std() / np.sqrt(len(x)):
        raise Biased(f"{x.mean():.4f}, exact {exact:.4f}")


def assert_invariant(step):
    before, after = one_transition(step, draw_squared, 3000)
    assert (before["m"] != after["m"]).any() and (before["z"] != after["z"]).mean() > 0.1
    for m in (0, 1):
        for power in (0, 1, 2):
            assert_independent_mean(
                (after["m"] == m) * after["z"] ** power, SQUARED_JOINT[m] @ GRID**power
            )


def drifting_proposal():
    return cc.Proposal(
        lambda point, rng: {"z": rng.normal(point["z"] + 0.2, 0.3)},
        lambda new, old: stats.norm.logpdf(new["z"], old["z"] + 0.2, 0.3),
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (cc.FrozenCCStep, {}),
        (cc.FrozenCCStep, {"pseudo_priors": "prior"}),
        (cc.FrozenCCStep, OFF_CENTRE | {"candidates": 3}),
        (cc.CarlinChibStep, {}),
        (cc.CarlinChibStep, OFF_CENTRE | {"refresh": "prior"}),
        (cc.CarlinChibStep, {"refresh": "random_walk"}),
        (cc.CarlinChibStep, {"refresh": "nuts"}),
        (cc.CarlinChibStep, {"refresh": drifting_proposal()}),
        (cc.IndexGibbsStep, {}),
        (cc.IndexGibbsStep, {"refresh": "pseudo_prior"}),
    ],
)
@pytest.mark.long
def test_one_transition_keeps_the_posterior(kind, options):
    model = squared_model()
    assert_invariant(kind([model["m"], model["z"]], model=model, rng=1, **options))


def test_a_kernel_that_forgets_the_pseudo_prior_fails(monkeypatch):
    def density_alone(self, m, z, rng):
        return float(self._by_value[m.tobytes()][0].log_density(z[None])[0])

    monkeypatch.setattr(_proposers.ByValueProposer, "weigh", density_alone)
    model = squared_model()
    step = cc.FrozenCCStep(
        [model["m"]], pseudo_priors=[stats.norm(0, 4), stats.norm(0.6, 0.3)], model=model, rng=1
    )
    with pytest.raises(Biased):
        assert_invariant(step)


def test_a_refresh_that_always_accepts_fails(monkeypatch):
    monkeypatch.setattr(_refresh, "accept", lambda *_: True)
    model = squared_model()
    with pytest.raises(Biased):
        assert_invariant(cc.CarlinChibStep([model["m"]], refresh="prior", model=model, rng=1))


@pytest.mark.parametrize(
    ("build", "kind", "options", "lag_one"),
    [
        (strata_model, cc.IndexGibbsStep, {"refresh": EXACT}, (0.9615, 0.8333)),
        (strata_model, cc.CarlinChibStep, OFF_CENTRE | {"refresh": EXACT}, (0.4194, 0.4733)),
        (
            strata_model,
            cc.CarlinChibStep,
            OFF_CENTRE | {"refresh": "pseudo_prior"},
            (0.4194, 0.6399),
        ),
        (strata_model, cc.FrozenCCStep, OFF_CENTRE, (0.4194, 0.6845)),
        (squared_model, cc.IndexGibbsStep, {"refresh": "prior"}, (0.9322, 0.9264)),
        (
            squared_model,
            cc.CarlinChibStep,
            {"pseudo_priors": "prior", "refresh": "prior"},
            (0.4836, 0.4488),
        ),
        (squared_model, cc.FrozenCCStep, {"pseudo_priors": "prior"}, (0.4836, 0.4969)),
    ],
    ids=["Gibbs", "CC", "MCC", "FCC", "squared MwG", "squared MCC", "squared FCC"],
)
@pytest.mark.long
def test_lag_one_autocorrelations(build, kind, options, lag_one):
    """The exact figures come from the transition kernels on a grid."""
    model, draw = build(), draw_strata if build is strata_model else draw_squared
    step = kind([model["m"], model["z"]], model=model, rng=1, **options)
    before, after = one_transition(step, draw, 8000)
    population = dict(zip("mz", draw(np.random.default_rng(3), 10**6)))
    for name, exact in zip("mz", lag_one):
        squared_jumps = (after[name] - before[name]) ** 2
        assert_independent_mean(squared_jumps, 2 * population[name].var() * (1 - exact))


@pytest.mark.long
def test_freezing_costs_variance_as_the_paper_proves():
    """The exact autocorrelation times of the index are 2.99 with the refresh and 3.31 without."""
    model, times = squared_model(), []
    for kind, exact in ((cc.CarlinChibStep, 2.99), (cc.FrozenCCStep, 3.31)):
        step = kind([model["m"]], pseudo_priors=PRIORS, model=model, rng=1)
        step.stop_tuning()
        point, m = model.initial_point(), np.empty(500_000)
        for i in range(len(m)):
            point = step.step(point)[0]
            m[i] = point["m"]
        m -= m.mean()
        parts = m.reshape(20, -1)
        estimates = (
            1
            + 2 * sum((parts[:, lag:] * parts[:, :-lag]).mean(1) for lag in range(1, 21)) / m.var()
        )
        assert_independent_mean(estimates, exact)
        times.append(estimates.mean())
    assert times[0] < times[1]


def test_parameters_move_under_a_dominant_model():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 1e-9)
        pm.Normal("y", pm.Normal("z", m, 1), 1, observed=2.0)
        result = run(cc.FrozenCCStep([m]), model)
    assert not values(result, "m").any()
    assert_mean(values(result, "z"), 1.0, min_ess=1500)


def test_the_second_example_has_the_papers_mean():
    model = squared_model()
    assert round(SQUARED_MEAN, 3) == 0.315
    assert_mean(
        values(run(cc.FrozenCCStep([model["m"]], model=model), model), "z"), SQUARED_MEAN, 2000
    )
