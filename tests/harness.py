"""Run steps, and compare their draws with exact answers."""

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pymc_cc as cc

PYMC_6 = int(pm.__version__.split(".")[0]) >= 6
ESS_TO_SHOW_A_BIAS = 50  # with fewer effective draws, the standard error is itself a guess


class Biased(AssertionError):
    """A chain that mixes has the wrong mean. A broken twin must raise this, not merely be slow."""


class OtherStep:
    """What `run` needs of a step that a test writes itself, beside its ``step``."""

    def set_rng(self, rng, *_):
        self.rng = rng

    setup_chain = set_rng

    def stop_tuning(self):
        pass


def run(steps, model, draws=4000, tune=200, seed=1, start=None):
    """Drive one chain without pm.sample, which would spend most of its time compiling.

    Returns a result whose posterior holds the unconstrained values.
    """
    steps = steps if isinstance(steps, list) else [steps]
    for step, rng in zip(steps, np.random.default_rng(seed).spawn(len(steps))):
        step.setup_chain(rng, tune, draws) if PYMC_6 else step.set_rng(rng)
    point, points, rows = model.initial_point() | (start or {}), [], []
    for i in range(tune + draws):
        row = {}
        for step in steps:
            if i == tune:
                step.stop_tuning()
            point, (statistics,) = step.step(point)
            row |= {name: x for name, x in statistics.items() if name.startswith("cc_")}
        points.append(point)
        rows.append(row)
    return xr.DataTree.from_dict(
        {"posterior": _dataset(points[tune:]), "sample_stats": _dataset(rows[tune:])}
    )


def run_chains(steps, model, n_chains, draws, tune=200):
    return join([run(steps, model, draws, tune, seed) for seed in range(n_chains)])


def join(results):
    groups = {
        name: xr.concat([result[name].to_dataset() for result in results], "chain")
        for name in ("posterior", "sample_stats")
    }
    chains = np.arange(len(results))
    return xr.DataTree.from_dict({k: x.assign_coords(chain=chains) for k, x in groups.items()})


def _dataset(rows):
    arrays = {name: np.array([row[name] for row in rows])[None] for name in rows[0]}
    variables = {
        name: (["chain", "draw", *(f"{name}_dim_{i}" for i in range(x.ndim - 2))], x)
        for name, x in arrays.items()
    }
    return xr.Dataset(variables, {"chain": [0], "draw": np.arange(len(rows))})


def sample(step, draws=1000, **options):
    defaults = {"tune": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    return pm.sample(draws, step=step, compute_convergence_checks=False, **defaults | options)


def values(result, name):
    return result["posterior"][name].values


def assert_mean(series, exact, min_ess=200):
    """The chain must move enough, and its mean be within 4.5 standard errors of the truth."""
    series = np.atleast_2d(series).astype(float)
    assert series.std() > 0, "the chain never moved"
    ess = np.asarray(az.ess(series, method="mean")).item()
    error = series.std() / np.sqrt(ess)
    if ess >= min(min_ess, ESS_TO_SHOW_A_BIAS) and not abs(series.mean() - exact) <= 4.5 * error:
        raise Biased(f"{series.mean():.4f} ± {error:.4f}, exact {exact:.4f}")
    assert ess >= min_ess, f"effective size {ess:.0f}"


def assert_distribution(draws, exact, min_ess=200):
    """Check each value that is likely enough to test, and the rest taken together."""
    common = {value: p for value, p in exact.items() if 0.02 < p < 0.98}
    assert common
    for value, probability in common.items():
        assert_mean(draws == value, probability, min_ess)
    assert np.isin(draws, [value for value, p in exact.items() if p > 0]).all()
    if 0.02 < (rest := 1 - sum(common.values())) < 0.98:
        assert_mean(~np.isin(draws, list(common)), rest, min_ess)


def assert_posterior(result, exact, name="m", min_ess=1000):
    """Check the visits and, more sharply, the Rao-Blackwellised probabilities."""
    assert_distribution(
        values(result, name).reshape(values(result, name).shape[:2]), exact, min_ess
    )
    table = cc.model_probabilities(result, name)
    for value, probability in exact.items():
        if probability > 0:
            found, error = table.loc[value, ["probability", "mcse"]]
            if not abs(found - probability) <= 4.5 * error + 1e-6:
                raise Biased(f"{found} ± {error}, exact {probability}")


def check(model, exact, step=cc.FrozenCCStep, name="m", draws=4000, min_ess=1000, **options):
    result = run(step([model[name]], model=model, **options), model, draws)
    assert_posterior(result, exact, name, min_ess)
    return result
