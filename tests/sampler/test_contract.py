"""The steps as citizens of pm.sample, on both PyMC lines."""

import io
import multiprocessing

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from harness import PYMC_6, assert_mean, assert_posterior, run, sample, values
from models import (
    SLOPE,
    SQUARED_MEAN,
    X,
    Y,
    linear_evidence,
    normalise,
    scale_model,
    slope_model,
    squared_model,
)
from rich.console import Console
from scipy import stats

import pymc_cc as cc
from pymc_cc._sampler import monitor as _monitor

# Python warns on any fork from a test worker, which always has a second thread.
forks = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def same_draws(first, second):
    return all(
        np.array_equal(values(first, name), values(second, name))
        for name in first["posterior"].data_vars
    )


def test_alone_with_its_statistics_through_netcdf(tmp_path, capsys, pymc_log):
    with slope_model() as model:
        idata = sample(cc.FrozenCCStep([model["m"]]))
    assert "'m' jumps with ['a', 'b']" in pymc_log.text
    assert not capsys.readouterr().out
    assert not [record for record in pymc_log.records if record.levelname != "INFO"]
    assert_posterior(idata, SLOPE)
    names = list(idata["sample_stats"].data_vars)
    assert all(name.startswith("cc_m_") for name in names)
    idata.to_netcdf(str(tmp_path / "run.nc"), engine="h5netcdf")
    loaded = az.from_netcdf(str(tmp_path / "run.nc"), engine="h5netcdf")
    assert cc.model_probabilities(loaded, "m").equals(cc.model_probabilities(idata, "m"))
    assert len(az.summary(loaded)) == 3
    assert len(az.summary(loaded, group="sample_stats", kind="stats")) == len(names)


@pytest.mark.parametrize("kind", [cc.FrozenCCStep, cc.CarlinChibStep])
def test_beside_automatic_nuts(kind):
    model, exact, mean_scale = scale_model()
    with model:
        idata = sample(
            kind([model["m"], model["flat"], model["tilt"]]),
            750,
            tune=500,
            nuts={"target_accept": 0.9},
        )
    assert_posterior(idata, exact, min_ess=700)
    assert_mean(values(idata, "scale"), mean_scale, min_ess=100)
    assert values(idata, "m").dtype.kind == "i"


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize("other", [pm.Metropolis, pm.Slice, pm.NUTS])
def test_with_another_step_on_the_same_variable(other, first):
    with squared_model() as model:
        steps = [cc.FrozenCCStep([model["m"], model["z"]]), other([model["z"]])]
        idata = sample(steps if first else steps[::-1], 750)
    assert_posterior(idata, {0: 0.25, 1: 0.75}, min_ess=700)
    assert_mean(values(idata, "z"), SQUARED_MEAN)


def test_two_steps_for_two_indices():
    with pm.Model():
        m, m_2 = pm.Bernoulli("m", 0.5), pm.Bernoulli("m_2", 0.5)
        pm.Normal(
            "y", m * pm.Normal("a", 0, 2) + m_2 * pm.Normal("b", 0, 2) * (X + 1), 1, observed=Y
        )
        steps = [cc.FrozenCCStep([m]), cc.CarlinChibStep([m_2])]
        idata = sample(steps, 1500)
    assert [[v.name for v in step.vars] for step in steps] == [["m", "a"], ["m_2", "b"]]
    exact = normalise([linear_evidence(Y, [i * X**0, j * (X + 1)]) for i in (0, 1) for j in (0, 1)])
    assert_posterior(idata, {0: exact[0] + exact[1], 1: exact[2] + exact[3]}, min_ess=100)
    assert_posterior(idata, {0: exact[0] + exact[2], 1: exact[1] + exact[3]}, "m_2", min_ess=100)
    assert_mean(values(idata, "m") * values(idata, "m_2"), exact[3], min_ess=100)


def test_two_steps_for_one_index():
    with squared_model() as model:
        idata = sample([cc.FrozenCCStep([model["m"]]), cc.IndexGibbsStep([model["m"]])])
    assert_posterior(idata, {0: 0.25, 1: 0.75})


@forks
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_one_seed_gives_the_same_draws_in_workers(context, pymc_log):
    if context not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {context} here")
    with scale_model()[0] as model:

        def steps():
            return [
                cc.CarlinChibStep(["m", "flat", "tilt"], refresh="random_walk"),
                pm.Slice([model["scale"]]),
            ]

        sequential, parallel = (
            sample(steps(), 60, tune=30),
            sample(steps(), 60, tune=30, cores=2, mp_ctx=context),
        )
    assert "Multiprocess sampling" in pymc_log.text and "Could not pickle" not in pymc_log.text
    assert same_draws(sequential, parallel)
    assert not np.array_equal(*values(parallel, "flat"))


def indicators():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=6)
        pm.Normal("y", (m * pm.Normal("b", shape=6)) @ np.tri(6), pm.HalfNormal("s"), observed=Y)
    return model


def allocations():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("z", pm.Bernoulli("m", 0.5, shape=6)), observed=Y)
    return model


def count():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("z", pm.Poisson("m", 3)), observed=Y)
    return model


@pytest.mark.parametrize("build", [slope_model, indicators, allocations, count])
@pytest.mark.parametrize("refresh", [None, "nuts"])
def test_pickling_reuse_and_sampling_state(build, refresh):
    model = build()
    step = cc.CarlinChibStep([model["m"]], refresh=refresh, model=model)
    first = run(step, model, 20, tune=30)
    assert same_draws(first, run(step, model, 20, tune=30))
    assert same_draws(first, run(cloudpickle.loads(cloudpickle.dumps(step)), model, 20, tune=30))
    state, point = step.sampling_state, model.initial_point()
    once = step.step(point)[0]
    step.sampling_state = state
    assert list(once) == list(point)
    for name, again in step.step(point)[0].items():
        assert np.array_equal(once[name], again)
        assert (again.dtype, again.shape) == (point[name].dtype, point[name].shape)


def test_transitions_made_in_bulk_equal_those_made_one_by_one(monkeypatch):
    with slope_model() as model:
        step = cc.FrozenCCStep([model["m"]])
    in_bulk = run(step, model, 3000)
    state, point = step.sampling_state, {k: np.array(values(in_bulk, k)[0, -1]) for k in "mab"}
    once = step.step(point)
    step.sampling_state = state
    assert step._chain._ahead is not None and step.step(point) == once
    moved = point | {"a": np.array(50.0)}
    assert step.step(moved)[1][0]["cc_m_held_log_weight"] > -np.inf and step._chain._ahead is None
    monkeypatch.setattr(_monitor, "_CHECKPOINTS", (10**9,))
    monkeypatch.setattr(_monitor, "_SHORTEST_CHECKED", 10**9)
    for name, group in run(step, model, 3000).children.items():
        xr.testing.assert_allclose(group.to_dataset(), in_bulk[name].to_dataset())


def test_nothing_adapts_after_tuning():
    with slope_model() as model:
        step = cc.CarlinChibStep([model["m"]], refresh="random_walk")
    run(step, model, 1, tune=50)
    learned = dict(step._chain.refresh._sizes._learned)
    run(step, model, 200, tune=50)
    assert len(learned) == 2 and step._chain.refresh._sizes._learned == learned


def test_the_progress_bar_shows_the_switch_rate(monkeypatch):
    from pymc.progress_bar import rich_progress

    screen = io.StringIO()
    monkeypatch.setattr(
        rich_progress, "Console", lambda **kw: Console(**kw | {"file": screen, "width": 200})
    )
    with slope_model() as model:
        idata = sample(cc.FrozenCCStep([model["m"]]), 300, progressbar=True)
    assert "Switch rate" in screen.getvalue()
    assert f"{idata['sample_stats']['cc_m_switched'].values[-1].mean():.2f}" in screen.getvalue()


def test_set_data_between_runs_refits():
    with slope_model() as model:
        step = cc.FrozenCCStep([model["m"]])
        assert_posterior(sample(step), SLOPE)
        pm.set_data({"x": 30 * X})
        assert_posterior(
            sample(step),
            normalise([linear_evidence(Y, [X**0, k * X]) for k in (0, 30)]),
            min_ess=500,
        )
    assert step.pseudo_priors.summary().loc[(1, "b"), "scale"] < 0.03


def test_set_data_between_draws_discards_prepared_weights():
    with slope_model() as model:
        step, point = cc.FrozenCCStep([model["m"]], rng=1), model.initial_point()
        for _ in range(20):
            point = step.step(point)[0]
        pm.set_data({"x": 1e6 * X})
    assert not any(step.step(point)[0]["m"] for _ in range(10))


def test_options_of_pm_sample():
    with slope_model() as model:
        step = cc.CarlinChibStep([model["m"]])
        assert_posterior(sample(step, 2000, tune=0, chains=1, initvals={"m": 0, "a": 5.0}), SLOPE)
        idata = sample(step, var_names=["m", "a"], discard_tuned_samples=False)
    assert set(idata["posterior"].data_vars) == {"m", "a"}
    assert idata["warmup_sample_stats"]["cc_m_switched"].shape == (2, 200)
    assert_posterior(idata, SLOPE)


def test_an_interrupt_keeps_the_draws_so_far():
    def interrupt(trace, draw):
        if len(trace) == 1700:
            raise KeyboardInterrupt

    with slope_model() as model:
        idata = sample(cc.FrozenCCStep([model["m"]]), 5000, chains=1, callback=interrupt)
    assert values(idata, "m").shape == (1, 1500)
    assert_posterior(idata, SLOPE)


@pytest.mark.skipif(not PYMC_6, reason="PyMC 5 needs an older Zarr")
@pytest.mark.filterwarnings("ignore:.*Zarr (format|V3)")
def test_the_zarr_trace():
    from pymc.backends.zarr import ZarrTrace

    with slope_model() as model:
        step = cc.FrozenCCStep([model["m"]])
        in_zarr, in_memory = (
            sample(step, 200, trace=ZarrTrace(draws_per_chunk=200)),
            sample(step, 200),
        )
    assert cc.model_probabilities(in_zarr, "m").equals(cc.model_probabilities(in_memory, "m"))


def test_prediction_and_loo_average_over_the_models():
    with slope_model() as model:
        idata = sample(cc.FrozenCCStep([model["m"]]))
        predicted = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
        pm.stats.compute_log_likelihood(idata, progressbar=False)
    designs = np.column_stack([X**0, 0 * X]), np.column_stack([X**0, X])
    means = [d[-1] @ np.linalg.solve(d.T @ d + np.eye(2) / 4, d.T @ Y) for d in designs]
    assert_mean(
        predicted["posterior_predictive"]["y"].values[..., -1],
        SLOPE[0] * means[0] + SLOPE[1] * means[1],
    )

    def evidence(rows):
        return np.logaddexp(*(linear_evidence(Y[rows], d[rows].T) for d in designs))

    exact = sum(evidence(np.arange(6)) - evidence(np.arange(6) != i) for i in range(6))
    loo = az.loo(idata)
    assert (loo.elpd if PYMC_6 else loo.elpd_loo) == pytest.approx(exact, abs=0.15)


@forks
@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("gibbs", [True, False])
def test_a_stuck_run_warns_from_pm_sample(gibbs, cores, pymc_log):
    with pm.Model():
        m = pm.Bernoulli("m", 0.5)
        pm.Normal("z", 20 * m, 0.5)
        far_off = [stats.norm(8, 0.5), stats.norm(20, 0.5)]
        step = cc.IndexGibbsStep([m]) if gibbs else cc.FrozenCCStep([m], pseudo_priors=far_off)
        idata = sample(step, 300, cores=cores, initvals={"m": 1, "z": 20.0})
    assert sum("stuck" in r.message and r.levelname == "WARNING" for r in pymc_log.records) == 2
    assert cc.diagnose(idata, "m").status == "stuck"


def test_the_model_and_the_point_are_left_as_they_were():
    model = slope_model()
    names, point = list(model.named_vars), model.initial_point()
    before = model.point_logps(), xr.Dataset({k: v.copy() for k, v in point.items()})
    cc.CarlinChibStep([model["m"]], model=model).step(point)
    assert list(model.named_vars) == names and model.point_logps() == before[0]
    assert xr.Dataset(point).equals(before[1])
