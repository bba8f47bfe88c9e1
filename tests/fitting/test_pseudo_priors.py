"""The user's own pseudo-priors, and fitted ones that are inspected, saved and passed back."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from harness import assert_mean, assert_posterior, check, run, values
from models import (
    SLOPE,
    X,
    Y,
    correlated_funnel_model,
    funnel_model,
    normalise,
    scale_model,
    slope_model,
)
from scipy import special, stats

import pymc_cc as cc
from pymc_cc._display import progress as _progress

DATA = Path(__file__).parents[1] / "data"


def bounded_model():
    """A positive rate under one value, proportions under the other."""
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5)
        rate, p = pm.Gamma("rate", 2, 1), pm.Dirichlet("p", np.ones(3))
        poisson, multinomial = (
            pm.logp(pm.Poisson.dist(rate), 5),
            pm.logp(pm.Multinomial.dist(4, p), [1, 1, 2]),
        )
        pm.Potential("y", pt.switch(m, multinomial, poisson))
    return model, normalise([stats.nbinom.logpmf(5, 2, 0.5), -np.log(special.comb(6, 2))])


@pytest.mark.parametrize("library", ["pymc", "scipy", "bare"])
def test_distributions_are_on_the_natural_scale(library):
    model, exact = bounded_model()
    given = {
        "pymc": {
            0: {model["rate"]: pm.Gamma.dist(5, 1.5)},
            1: {"p": pm.Dirichlet.dist([1.5, 1.5, 2])},
        },
        "scipy": [{"rate": stats.lognorm(0.5, scale=3)}, {"p": stats.dirichlet([1.5, 1.5, 2])}],
        "bare": [pm.Gamma.dist(5, 1.5), stats.dirichlet([1.5, 1.5, 2])],
    }[library]
    result = check(model, exact, cc.CarlinChibStep, pseudo_priors=given)
    assert_mean(np.exp(values(result, "rate_log__")[values(result, "m") == 0]), 3.5)


@pytest.mark.parametrize("nothing", [{}, None])
def test_a_value_that_needs_no_pseudo_prior(nothing):
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("m", 0.5) * pm.Normal("b"), observed=1.5)
    exact = normalise(stats.norm.logpdf(1.5, 0, [1, 2**0.5]))
    check(model, exact, cc.CarlinChibStep, pseudo_priors=[nothing, stats.norm(0.7, 0.9)])


def test_the_prior_as_pseudo_prior():
    check(slope_model(), SLOPE, pseudo_priors="prior", candidates=30)


def test_a_users_proposal_is_on_the_natural_scale():
    model, exact = bounded_model()
    walk = cc.Proposal(lambda point, rng: {"rate": point["rate"] + rng.normal(0, 2)})
    result = check(
        model, exact, cc.CarlinChibStep, pseudo_priors="prior", refresh=walk, min_ess=500
    )
    assert_mean(np.exp(values(result, "rate_log__")[values(result, "m") == 0]), 3.5)


@pytest.mark.long
def test_a_distribution_may_depend_on_another_steps_variable():
    model, exact, mean_scale = scale_model()
    with model:
        follows = pm.StudentT.dist(4, mu=model["scale"] / (0.3 + model["scale"]), sigma=0.4)
        step = cc.FrozenCCStep([model["m"]], pseudo_priors=[{"flat": follows}, {"tilt": follows}])
        result = run([step, pm.Slice([model["scale"]])], model)
    assert_posterior(result, exact, min_ess=500)
    assert_mean(np.exp(values(result, "scale_log__")), mean_scale)


def test_summary_is_on_the_natural_scale():
    model, _ = bounded_model()
    fitted = cc.FrozenCCStep([model["m"]], model=model).pseudo_priors
    summary, posterior = fitted.summary(), stats.gamma(7, scale=0.5)
    assert summary.index.tolist() == [(0, "rate"), (1, "p[0]"), (1, "p[1]"), (1, "p[2]")]
    assert summary.loc[(0, "rate"), "location"] == pytest.approx(posterior.median(), rel=0.1)
    assert summary.loc[(0, "rate"), "scale"] == pytest.approx(posterior.std(), rel=0.2)
    assert (fitted.quality()["effective_share"] > 0.8).all()
    assert "Student-t" in repr(fitted)


@pytest.mark.parametrize("build", [slope_model, lambda: funnel_model(8, True)[0]])
def test_saved_pseudo_priors_give_the_same_draws(build, tmp_path):
    model, again = build(), build()
    step = cc.FrozenCCStep([model["m"]], model=model)
    step.pseudo_priors.save(tmp_path / "fit.json")
    loaded = cc.PseudoPriors.load(tmp_path / "fit.json")
    assert loaded.summary().equals(step.pseudo_priors.summary())
    second = cc.FrozenCCStep([again["m"]], pseudo_priors=loaded, model=again)
    assert run(step, model, 200)["posterior"].equals(run(second, again, 200)["posterior"])


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("v1", lambda: funnel_model(8, True)),
        ("v1_dense", correlated_funnel_model),
        ("v2", correlated_funnel_model),
        ("v3", correlated_funnel_model),
    ],
)
def test_files_of_every_format_version_still_open(name, build, tmp_path):
    (model, evidence), path = build(), DATA / f"pseudo_priors_{name}.json"
    saved = cc.PseudoPriors.load(path)
    written = [
        float(entry["quality"]["share"]) for entry in json.loads(path.read_text())["entries"]
    ]
    assert saved.quality()["effective_share"].tolist() == written
    saved.save(tmp_path / "again.json")
    again = cc.PseudoPriors.load(tmp_path / "again.json")
    assert again.summary().equals(saved.summary())
    result = check(model, normalise(evidence), pseudo_priors=again)
    shares = cc.diagnose(result, "m").weights["effective_share"]
    assert (shares > 0.8 * np.array(written)).all()


def test_files_that_cannot_be_used(tmp_path):
    saved, path = json.loads((DATA / "pseudo_priors_v1.json").read_text()), tmp_path / "fit.json"
    for text, message in [
        (json.dumps(saved | {"version": 99}), "Upgrade"),
        ("{}", "damaged"),
        ("[1", "damaged"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            cc.PseudoPriors.load(path)
    with funnel_model(9, True)[0] as model, pytest.raises(ValueError, match="Fit them again"):
        cc.FrozenCCStep(
            [model["m"]], pseudo_priors=cc.PseudoPriors.load(DATA / "pseudo_priors_v1.json")
        )


def test_saved_pseudo_priors_that_no_longer_fit_the_data_warn():
    with slope_model() as model:
        saved = cc.FrozenCCStep([model["m"]]).pseudo_priors
        pm.set_data({"x": 1000 * X + Y})
        with pytest.warns(cc.PseudoPriorWarning, match="m = 1"):
            cc.FrozenCCStep([model["m"]], pseudo_priors=saved)


def test_fitting_is_deterministic_unless_seeded():
    with slope_model() as model:
        first, second, seeded = (
            cc.FrozenCCStep([model["m"]], rng=rng).pseudo_priors.summary()
            for rng in (None, None, 5)
        )
    assert first.equals(second)
    assert not first.equals(seeded)


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("shown", [True, False])
def test_long_fits_show_progress(shown, terminal, monkeypatch, capsys, pymc_log):
    monkeypatch.setattr(_progress, "_DELAY", 0)
    monkeypatch.setattr("rich.console.Console.is_terminal", terminal)
    monkeypatch.setattr("rich._console", None)
    monkeypatch.setenv("TERM", "xterm")
    with slope_model() as model:
        cc.FrozenCCStep([model["m"]], progressbar=shown)
    assert ("Fitting" in (capsys.readouterr().out if terminal else pymc_log.text)) == shown
