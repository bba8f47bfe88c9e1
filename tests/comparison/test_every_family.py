"""Each of Bambi's families, from submodels to predictions, against what Bambi itself computes.

Compiling NUTS for thirty families would take many minutes. So the reference posterior is made of
prior draws, laid out as Bambi's own fit is and weighted by Bambi's own likelihood.
"""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from bambi.defaults.families import BUILTIN_FAMILIES
from scipy import special

import pymc_cc as cc
from pymc_cc._results import groups_of, result_like

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]

RNG = np.random.default_rng(0)
X = RNG.normal(1, 0.5, 12)
LATENT = 0.6 * (X - 1) + RNG.normal(0, 0.6, 12)
DATA = pd.DataFrame({"x": X, "real": LATENT, "size": np.exp(LATENT), "n": 6})
DATA["share"], DATA["yes"] = special.expit(LATENT), np.where(LATENT > 0, "yes", "no")
DATA["k"], DATA["j"] = RNG.binomial(4, DATA["share"]), RNG.poisson(2, 12) + 1
DATA["amount"], DATA["i"] = DATA["size"] * (DATA["k"] > 0), RNG.poisson(2, 12)
DATA["grade"] = pd.qcut(LATENT, 3, ["low", "mid", "high"])
COUNTS = "counts" if "counts" in bmb.transformations.transformations_namespace else "c"
RESPONSES = {
    "real": "asymmetriclaplace exgaussian gaussian laplace t vonmises",
    "size": "exponential gamma lognormal wald weibull",
    "amount": "hurdle_gamma hurdle_lognormal",
    "share": "beta",
    "yes": "bernoulli",
    "grade": "categorical cumulative sratio",
    "p(k, n)": "beta_binomial binomial zero_inflated_binomial",
    f"{COUNTS}(k, j, i)": "dirichlet_multinomial multinomial",
    "k": "hurdle_negativebinomial hurdle_poisson negativebinomial poisson "
    "zero_inflated_negativebinomial zero_inflated_poisson",
}
N_DRAWS, SAMPLE_DIMS = 3000, ("chain", "draw")


def priors_of(family):
    """Return the name and the arguments of each prior."""
    parameters = BUILTIN_FAMILIES[family]["likelihood"]
    level = 1.0 if BUILTIN_FAMILIES[family]["link"].get("mu", "").startswith("inverse") else 0.0
    sd, cuts = 0.08 if level else 0.4, np.array([-1.0, 1.0])
    priors = {"x": ("Normal", {"mu": 0, "sigma": sd})}
    if "threshold" not in parameters["params"]:
        priors["Intercept"] = "Normal", {"mu": level, "sigma": sd}
    for name in sorted(set(parameters["params"]) - {parameters["parent"]}):
        special_ones = {"psi": ("Beta", {"alpha": 8, "beta": 2})}
        special_ones["threshold"] = "Normal", {"mu": cuts, "sigma": 0.2}
        priors[name] = special_ones.get(name, ("LogNormal", {"mu": 0, "sigma": 0.3}))
    return priors


def own_fit(model):
    """Let Bambi make a few draws, which show what its results hold and how."""
    step = pm.Metropolis(model=model.backend.model, blocked=True)
    options = {"tune": 0, "chains": 1, "random_seed": 1, "compute_convergence_checks": False}
    return model.fit(2, step=step, progressbar=False, **options)


def weighted_prior_draws(model, fit, priors):
    """Return prior draws of the model with x, and their log likelihoods with x and without."""
    rng, layout, draws = np.random.default_rng(1), groups_of(fit)["posterior"], {}
    for name, (distribution, arguments) in priors.items():
        draw = getattr(rng, distribution.lower())
        shape = (1, N_DRAWS, *layout[name].shape[2:])
        draws[name] = layout[name].dims, draw(*arguments.values(), shape)
    coords = {dim: x for dim, x in layout.coords.items() if dim not in SAMPLE_DIMS}
    centred = xr.Dataset(draws, coords | {"chain": [0], "draw": np.arange(N_DRAWS)})
    logs = []
    for posterior in centred.assign(x=0 * centred["x"]), centred:
        if "Intercept" in posterior:
            posterior["Intercept"] = posterior["Intercept"] - X.mean() * posterior["x"]
        result = result_like(fit, {"posterior": posterior})
        (each,) = groups_of(model.compute_log_likelihood(result, inplace=False))[
            "log_likelihood"
        ].values()
        logs.append(each.values.reshape(N_DRAWS, -1).sum(1))
    return posterior, logs


def mean_and_error(values, log_weights):
    weights = special.softmax(log_weights)
    values = values.reshape(len(weights), -1)
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


@pytest.mark.parametrize("family", BUILTIN_FAMILIES)
def test_family(family):
    (response,) = (name for name, families in RESPONSES.items() if family in families.split())
    priors = priors_of(family)
    formula = f"{response} ~ {int('Intercept' in priors)} + x"
    written = {name: bmb.Prior(x, **arguments) for name, (x, arguments) in priors.items()}
    models = cc.submodels(bmb.Model(formula, DATA, family, written))
    models["x"].build()
    found = cc.compare(models, random_seed=1, progressbar=False, draws=300, precision=0.05, cores=1)
    ours, model = found.posteriors["x"], models["x"]
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        fit = own_fit(model)
        reference, (without, having) = weighted_prior_draws(model, fit, priors)
        predicted = {
            name: groups_of(model.predict(x, "response", inplace=False, random_seed=1))
            for name, x in {"ours": ours.isel(draw=slice(None, None, 4)), "own": fit}.items()
        }

    for group in "posterior", "posterior_predictive":
        layouts = [x[group].isel(chain=0, draw=0, drop=True) for x in predicted.values()]
        xr.testing.assert_equal(*map(xr.zeros_like, layouts))
        assert np.isfinite(predicted["ours"][group].to_dataarray()).all()
    assert set(groups_of(ours)["posterior"]) == set(priors)

    (row,) = cc.inclusion_bayes_factors(found).itertuples()
    error = np.linalg.norm(special.softmax(having) - special.softmax(without))
    exact = special.logsumexp(having) - special.logsumexp(without)
    assert row.Index == "x" and abs(row.log_bayes_factor - exact) < 4.5 * np.hypot(error, row.mcse)

    slopes = cc.summary(found, var_names="x")
    mean, error = mean_and_error(reference["x"].values, having)
    assert (abs(slopes["mean"] - mean) < 4.5 * np.hypot(error, slopes["mcse"])).all()
    assert np.allclose(slopes["averaged_mean"], row.probability * slopes["mean"])
    for name in priors:
        draws = groups_of(ours)["posterior"][name].values.reshape(600, -1)
        mean, error = mean_and_error(reference[name].values, having)
        assert (abs(draws.mean(0) - mean) < 4.5 * np.hypot(error, draws.std(0) / 300**0.5)).all()

    averaged = found.posterior_predictive(1)
    (mixed,), (bambis,) = averaged.values(), predicted["ours"]["posterior_predictive"].values()
    assert mixed.shape[2:] == bambis.shape[2:]
    # Shares below a value in the middle, as some families have no mean.
    middle = np.median(bambis.values)
    shares = [
        (x <= middle).reshape(-1, np.prod(bambis.shape[2:]))
        for x in (mixed.values[averaged["model"].values == "x"], bambis.values)
    ]
    error = np.sqrt(sum(0.25 / len(x) for x in shares))
    assert (abs(shares[0].mean(0) - shares[1].mean(0)) < 4.5 * error).all()
