"""evidence(), with and without the user's draws."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from harness import assert_mean, values
from models import X, Y
from multilevel import assert_close
from scipy import special

import pymc_cc as cc
from pymc_cc._evidence import integral
from pymc_cc._fitting import mixtures

EXACT = -special.gammaln(4) + special.gammaln(4 + 3) - 3 * np.log(2 * np.pi) + 4 * np.log(3)
EXACT -= 7 * np.log(3 + (Y @ Y - Y.sum() ** 2 / 7) / 2) + np.log(7) / 2


def conjugate(y=Y, width=1.0):
    with pm.Model() as model:
        sigma = pm.InverseGamma("variance", 4, 3) ** 0.5
        pm.Normal("y", pm.Normal("mu", 0, width * sigma), sigma, observed=y)
    return model


def result_of(**draws):
    variables = {name: (("chain", "draw"), x) for name, x in draws.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def exact_draws(y=Y, shape=(4, 500)):
    rng = np.random.default_rng(0)
    variance = (3 + (y @ y - y.sum() ** 2 / 7) / 2) / rng.gamma(7, size=shape)
    return {"variance": variance, "mu": rng.normal(y.sum() / 7, np.sqrt(variance / 7))}


def evidence(*arguments, **options):
    return cc.evidence(*arguments, random_seed=1, progressbar=False, **options)


@pytest.fixture(scope="module")
def nuts():
    return pm.sample(
        500, tune=300, chains=2, cores=1, nuts_sampler="pymc", model=conjugate(), random_seed=1,
        progressbar=False, compute_convergence_checks=False, target_accept=0.9,
    )  # fmt: skip


def test_without_draws():
    found = evidence(conjugate())
    assert_close(found, EXACT, 0.0036)
    assert (found.method, found.problems) == ("importance weights", ())
    assert "Log evidence" in repr(found) and "<b>" in found._repr_html_()


def test_draws_from_nuts_saved_or_thinned(nuts, tmp_path, monkeypatch):
    monkeypatch.setattr(pm, "sample", None)
    monkeypatch.setattr(mixtures, "run_pilot", None)
    nuts.to_netcdf(str(tmp_path / "fit.nc"), engine="h5netcdf")
    loaded, before = az.from_netcdf(tmp_path / "fit.nc"), values(nuts, "mu").copy()
    for idata in (nuts, loaded, nuts.sel(draw=slice(None, None, 5)), nuts.sel(chain=[1])):
        found = evidence(conjugate(), idata)
        assert_close(found, EXACT, 0.0036)
        assert found.method == "bridge sampling"
    assert np.array_equal(values(nuts, "mu"), before)


def test_draws_in_compare_stand_for_the_posterior(nuts):
    models = {"given": (conjugate(), nuts), "other": conjugate(width=3)}
    found = cc.compare(models, random_seed=1, progressbar=False, draws=300)
    assert found.posteriors["given"] is nuts
    assert "bridge sampling" in found.bayes_factor("given", "other").report()
    predicted = found.posterior_predictive(random_seed=1)
    given = predicted["model"].values == "given"
    assert_mean(predicted["y"].values[given][:, 0], Y.sum() / 7, min_ess=100)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: conjugate(Y + 1), "other data: 'y' differs"),
        (lambda: conjugate(width=3), "another model or other data: the log density"),
    ],
)
def test_a_fit_of_something_else_is_refused(nuts, model, message):
    with pytest.raises(ValueError, match=message):
        evidence(model(), nuts)


def test_bare_draws_of_something_else_are_refused():
    draws, rng = exact_draws(), np.random.default_rng(1)
    variance = 3 / rng.gamma(4, size=(4, 500))
    wrong = {
        "missing 'mu'": result_of(variance=draws["variance"]),
        r"\['variance'\] lie outside the support": result_of(
            **draws | {"variance": draws["mu"] - 1}
        ),
        "not from its posterior": result_of(**exact_draws(Y + 2)),
        "may be prior draws": result_of(variance=variance, mu=rng.normal(0, variance**0.5)),
        "only prior draws": xr.DataTree.from_dict({"prior": result_of(**draws)["posterior"]}),
    }
    for message, idata in wrong.items():
        with pytest.raises(ValueError, match=message):
            evidence(conjugate(), idata)


def test_chains_that_disagree_or_diverge_draw_a_warning_and_are_not_bridged():
    draws = exact_draws()
    apart = result_of(**draws | {"mu": draws["mu"] + [[0], [0], [0], [3]]})
    diverging = result_of(**draws)
    diverging["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), draws["mu"] > 1.9)})
    for idata, category, message in [
        (apart, cc.UnreliableEstimateWarning, "disagree about 'mu'"),
        (diverging, UserWarning, r"\d+ divergent draws"),
    ]:
        with pytest.warns(category, match=message):
            found = evidence(conjugate(), idata)
        assert_close(found, EXACT)
        assert found.method == "importance weights"


@pytest.mark.long
def test_draws_that_miss_a_mode_or_show_one():
    rng = np.random.default_rng(0)

    def two_modes(far):
        with pm.Model() as model:
            x = pm.Normal("x", 0, 1 + 2 * (far < 0))
            near = pm.logp(pm.Normal.dist([2.0, far], 0.002), x) - pm.logp(model["x"], x)
            pm.Potential("y", pm.math.logsumexp(near))
        return model

    with pytest.warns(cc.UnreliableEstimateWarning, match="miss a mode of 'x'"):
        found = evidence(two_modes(-2.002), result_of(x=rng.normal(2, 0.002, (4, 500))))
    assert_close(found, np.log(2))
    both = result_of(x=rng.normal(rng.choice([2.0, 500.0], (4, 500)), 0.002))
    assert_close(evidence(two_modes(500.0), both), np.log(2))


def test_an_interrupt_keeps_what_was_measured(monkeypatch):
    def interrupted(self, goal, rng, report):
        raise KeyboardInterrupt

    monkeypatch.setattr(integral.Integral, "extend", interrupted)
    with pytest.warns(cc.UnreliableEstimateWarning, match="interrupted at an error of"):
        found = evidence(conjugate(), precision=1e-4)
    assert_close(found, EXACT)


def test_costly_models_stop_at_the_looser_error_without_a_word(monkeypatch):
    monkeypatch.setattr(integral, "_CHEAP_WORK", 1)
    assert 0.0036 < evidence(conjugate()).log_mcse < 0.036
    assert evidence(conjugate(), precision=0.002).log_mcse <= 0.002


def test_progress_shows_the_estimate(monkeypatch, pymc_log):
    monkeypatch.setattr("pymc_cc._display.progress._DELAY", 0)
    cc.evidence(conjugate(), random_seed=1, precision=0.002)
    assert f"Log evidence of the model: {EXACT:.1f}"[:-1] in pymc_log.text


def test_posteriors_are_of_the_data_that_were_compared(pymc_log):
    def regression(width):
        with pm.Model(coords={"row": range(6)}) as model:
            x = pm.Data("x", X, dims="row")
            pm.Deterministic("level", pm.Normal("a")[None], dims="row")
            pm.Normal("y", pm.Normal("b", 0, width) * x, observed=Y, dims="row")
        return model

    models = {"narrow": regression(1), "wide": regression(3)}
    found = cc.compare(models, random_seed=1, progressbar=False, draws=500)
    pm.set_data({"x": -X}, model=models["narrow"])
    assert_mean(values(found.posteriors["narrow"], "b"), X @ Y / (X @ X + 1))
    assert "model 'narrow'" in pymc_log.text and "jumps with" not in pymc_log.text
    assert "<table" in found._repr_html_()


def test_the_paragraph_for_a_paper():
    text = cc.BayesFactor("a", "b", np.log(12.5), 0.004, "importance weights").report()
    for part in ("a against b was 12.5", "2.5257 ± 0.0040", "importance weights", cc.__version__):
        assert part in text
    doubtful = cc.BayesFactor("a", "b", 1.0, np.inf, "visit counts", ("Take more draws.",)).report()
    assert "could not be measured" in doubtful and "not reliable. Take more draws." in doubtful
