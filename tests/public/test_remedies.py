"""Provoke a message that gives a remedy, follow it, and get the right answer on 3,000 rows."""

import ast
import re
import warnings
from contextlib import contextmanager

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from harness import assert_mean, assert_posterior, join, run, sample, values
from many_rows import mean_evidence
from models import normalise
from multilevel import assert_close
from pymc.distributions import transforms
from scipy import special, stats

import pymc_cc as cc
from pymc_cc import estimates, evidences
from pymc_cc._evidence import estimator, fitted, goal_for
from pymc_cc._model import trace_size
from pymc_cc._moves.selection import kind as selection
from pymc_cc._moves.subsets import anchors

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]
Y = np.random.default_rng(0).normal(0.08, 1, 3000)
BY_VALUE = np.array([stats.norm.logpdf(Y).sum(), mean_evidence(Y)])
FACTOR = BY_VALUE[1] - BY_VALUE[0]
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
PRECISION = np.diag([1, 2, 1]) - PATH / 2
SEEN = np.array([-1.0, 0.0, 1.0])
N = stats.norm(0.05, 0.05)


@contextmanager
def advice(pattern):
    """Expect an error or a warning that matches."""
    with warnings.catch_warnings(), pytest.raises((ValueError, Warning), match=pattern) as caught:
        warnings.simplefilter("error", cc.UnreliableEstimateWarning)
        yield caught


def evidence(model, *draws, **options):
    return cc.evidence(
        model, *draws, random_seed=1, progressbar=False, **{"precision": 0.05} | options
    )


def beside_the_data(write=lambda: None, **options):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=Y, **options)
        write()
    return model


def with_an_index(effect=lambda: pm.Normal("mu"), index=lambda: pm.Bernoulli("m", 0.5)):
    with pm.Model() as model:
        pm.Normal("y", index() * effect(), observed=Y)
    return model


def assert_factor(model, step=cc.FrozenCCStep, names=("m",), exact=FACTOR, **options):
    result = run(step(list(names), model=model, **options), model, 1000, tune=50)
    assert_close(cc.bayes_factor(result, "m", 1, 0, model), exact, 0.2)


# The evidence of one model


def two_of(family, *parameters, **options):
    parts = [family.dist(np.zeros(3), *parameters, **options) for _ in range(2)]
    return pm.Mixture("x", [0.5, 0.5], parts, observed=SEEN)


def zero_or(other, **options):
    return pm.Mixture("x", [0.5, 0.5], [pm.DiracDelta.dist(0.0), other], **options)


def read(x):
    return pm.Normal("z", x, observed=np.zeros(x.shape.eval()))


REWRITES = {
    "ICAR of its own": (
        lambda: pm.ICAR("x", W=np.kron(np.eye(2, dtype=int), PATH)),
        lambda: [pm.ICAR(name, W=PATH) for name in "uv"],
        0,
    ),
    "multiply an ICAR with sigma=1": (
        lambda: pm.ICAR("x", W=PATH, sigma=pm.LogNormal("s", 0, 0.1)),
        lambda: pm.ICAR("x", W=PATH, sigma=1) * pm.LogNormal("s", 0, 0.1),
        0,
    ),
    "Fix those parameters": (
        lambda: pm.ICAR("x", W=PATH, sigma=pm.HalfNormal("s"), observed=SEEN),
        lambda: pm.ICAR("x", W=PATH, sigma=1, observed=SEEN),
        stats.multivariate_normal.logpdf(
            SEEN, cov=np.linalg.inv(np.diag([1, 2, 1]) - PATH + 1 / 0.003**2)
        ),
    ),
    "Write that part with pm.MvNormal": (
        lambda: two_of(pm.CAR, PATH, 0.5, 1.0),
        lambda: two_of(pm.MvNormal, tau=PRECISION),
        stats.multivariate_normal.logpdf(SEEN, cov=np.linalg.inv(PRECISION)),
    ),
    "Leave those rows out": (
        lambda: read(pm.Censored("x", pm.Normal.dist(), lower=0, observed=[0.5, np.nan])),
        lambda: read(pm.Censored("x", pm.Normal.dist(), lower=0, observed=[0.5])),
        2 * stats.norm.logpdf(0.5),
    ),
    "leave their rows out": (
        lambda: pm.Dirichlet(
            "x", np.ones((2, 3)), observed=[[0.2, 0.3, 0.5], [0.2, np.nan, np.nan]]
        ),
        lambda: pm.Dirichlet("x", np.ones((1, 3)), observed=[[0.2, 0.3, 0.5]]),
        np.log(2),
    ),
    "pm.Bernoulli times the slab": (
        lambda: read(zero_or(pm.Normal.dist())),
        lambda: read(pm.Bernoulli("on", 0.5) * pm.Normal("x")),
        np.log(stats.norm.pdf(0, 0, [1, 2**0.5]).mean()),
    ),
    "pt.clip of a plain variable": (
        lambda: read(pm.Censored("x", pm.Normal.dist(), lower=0, initval=1)),
        lambda: read(pt.clip(pm.Normal("x"), 0, np.inf)),
        np.log(stats.norm.pdf(0, 0, [1, 2**0.5]).mean()),
    ),
    "default_transform=transforms.circular": (
        lambda: pm.Uniform("x", -np.pi, np.pi, transform=transforms.circular),
        lambda: pm.Uniform("x", -np.pi, np.pi, default_transform=transforms.circular),
        0,
    ),
    "Use the default transform": (
        lambda: pm.Dirichlet("x", np.full(3, 5.0), default_transform=None),
        lambda: pm.Dirichlet("x", np.full(3, 5.0)),
        0,
    ),
    "for a covariance, pm.LKJCholeskyCov": (
        lambda: pm.LKJCorr("x", n=2, eta=5, default_transform=None),
        lambda: pm.LKJCholeskyCov("x", n=2, eta=5, sd_dist=pm.LogNormal.dist(0, 0.1)),
        0,
    ),
    "Use a hurdle": (
        lambda: zero_or(pm.Exponential.dist(1), observed=[0, 0.5]),
        lambda: pm.HurdleGamma("x", 0.5, 1, 1, observed=[0, 0.5]),
        2 * np.log(0.5) - 0.5,
    ),
    "Remove total_size": (
        lambda: pm.Normal("x", observed=SEEN, total_size=6),
        lambda: pm.Normal("x", observed=SEEN),
        stats.norm.logpdf(SEEN).sum(),
    ),
    "Sum them out of the model": (
        lambda: read(pm.Bernoulli("flags", 0.1, shape=15).sum()),
        lambda: read(pm.Binomial("total", 15, 0.1)),
        np.log(stats.binom.pmf(range(16), 15, 0.1) @ stats.norm.pdf(range(16))),
    ),
}


@pytest.mark.parametrize("remedy", REWRITES)
def test_a_model_that_is_rewritten_as_advised(remedy):
    faulty, mended, exact = REWRITES[remedy]
    with advice(remedy):
        evidence(beside_the_data(faulty))
    assert_close(evidence(beside_the_data(mended)), BY_VALUE[1] + exact)


def test_a_potential_whose_mass_cannot_be_measured_is_named_as_likelihood():
    with beside_the_data() as model:
        pm.Potential("own", model["mu"] ** 2 / 2)
    with advice("name it as 'likelihood'"):
        evidence(model, potentials={"own": "prior"}, max_draws=2000)
    exact = stats.norm.logpdf(Y, Y.mean()).sum() - np.log(len(Y)) / 2
    assert_close(evidence(model, potentials={"own": "likelihood"}), exact)


def test_a_precision_goes_on_where_the_usual_work_ends(monkeypatch):
    monkeypatch.setattr(estimator, "USUAL_WORK", 1)
    strict = goal_for(None, 10**6)._replace(aim=0.001, enough=0.002)
    monkeypatch.setattr(evidences, "goal_for", lambda x, most: goal_for(x, most) if x else strict)
    with advice("Pass precision= to go on"):
        evidence(beside_the_data(), precision=None)
    assert_close(evidence(beside_the_data(), precision=0.002), BY_VALUE[1], 0.002)


def test_more_draws():
    with advice("Raise max_draws"):
        evidence(beside_the_data(), precision=0.002, max_draws=100)
    assert_close(evidence(beside_the_data(), precision=0.002, max_draws=10**6), BY_VALUE[1], 0.002)


def test_the_right_draws_or_none():
    def draws(mean):
        mu = np.random.default_rng(0).normal(mean, 3001**-0.5, (2, 500))
        return xr.DataTree.from_dict({"posterior": xr.Dataset({"mu": (("chain", "draw"), mu)})})

    with advice("Pass the result of sampling this model, or the model alone"):
        evidence(beside_the_data(), draws(1))
    assert_close(evidence(beside_the_data(), draws(Y.sum() / 3001)), BY_VALUE[1])
    assert_close(evidence(beside_the_data()), BY_VALUE[1])


def test_an_improper_prior_is_taken_to_compare():
    models = {}
    for sd in 1, 1.01:
        with pm.Model() as models[sd]:
            pm.Normal("y", pm.Flat("mu"), sd, observed=Y)
    with advice(r"compare\(\) gives Bayes factors"):
        evidence(models[1])
    exact = [stats.norm.logpdf(Y, Y.mean(), sd).sum() + np.log(sd) for sd in models]
    found = cc.compare(models, random_seed=1, progressbar=False, precision=0.05)
    assert_close(found.bayes_factor(1, 1.01), exact[0] - exact[1])


# Building a step


@pytest.mark.parametrize(
    ("remedy", "faulty", "mended"),
    [
        ("Drop blocked=False", {"blocked": False}, {}),
        ("Pass the index", {"names": ["mu"]}, {"names": ["m", "mu"]}),
        ("Drop one of them", {"strategy": "all", "neighbourhood": 2}, {"neighbourhood": 2}),
        ("Leave strategy at None", {"strategy": "local_jumps", "names": ["m", "others"]}, {}),
        (
            "Use pseudo_priors=None or 'prior'",
            {"strategy": "dependent", "pseudo_priors": [{}, {"mu": N}]},
            {"strategy": "dependent", "pseudo_priors": "prior"},
        ),
        (
            "Add it to vars",
            {"names": ["m", "spare"], "pseudo_priors": [{}, {"mu": N}]},
            {"names": ["m", "spare", "mu"], "pseudo_priors": [{}, {"mu": N}]},
        ),
    ],
)
def test_arguments_that_are_changed_as_advised(remedy, faulty, mended):
    with with_an_index() as model:
        pm.Normal("spare")
        if "others" in faulty.get("names", ()):
            read(pm.Multinomial("others", 3, [0.5, 0.5]))
    with advice(remedy):
        assert_factor(model, **faulty)
    options = {"names": ["m"]} | mended
    result = run(cc.FrozenCCStep(options.pop("names"), model=model, **options), model, 1500, 50)
    assert_mean(values(result, "m"), special.expit(FACTOR), min_ess=50)


def custom_index(is_bounded):
    def logp(value):
        return pt.switch((value >= 0) & (value <= 1), 0, -np.inf) if is_bounded else 0.0 * value

    return pm.CustomDist("m", logp=logp, dtype="int64")


def selected(select):
    with pm.Model() as model:
        pm.Normal("y", select(pm.Bernoulli("m", 0.5), pm.Normal("mu")), observed=Y)
    return model


def with_predictor(x):
    return with_an_index(lambda: pm.Normal("mu") * x)


@pytest.mark.parametrize(
    ("remedy", "faulty", "mended"),
    [
        (
            "Select with pt.switch",
            lambda: selected(lambda m, mu: mu),
            lambda: selected(lambda m, mu: pt.switch(m, mu, 0)),
        ),
        (
            "or pt.stack",
            lambda: selected(lambda m, mu: mu),
            lambda: selected(lambda m, mu: pt.stack([0, mu])[m]),
        ),
        ("prior of 'mu' is proper", lambda: with_an_index(lambda: pm.Flat("mu")), with_an_index),
        (
            "Remove or impute",
            lambda: with_predictor(np.where(Y > 3, np.nan, 1)),
            lambda: with_predictor(np.ones(len(Y))),
        ),
        (
            "state the bounds in its logp",
            lambda: with_an_index(index=lambda: custom_index(False)),
            lambda: with_an_index(index=lambda: custom_index(True)),
        ),
    ],
)
def test_a_model_with_an_index_that_is_rewritten_as_advised(remedy, faulty, mended):
    with advice(remedy):
        assert_factor(faulty())
    assert_factor(mended())


def test_a_prior_that_cannot_propose():
    model = with_an_index(lambda: pm.CustomDist("mu", logp=lambda x: pm.logp(pm.Normal.dist(), x)))
    with advice("Use fitted pseudo-priors, or leave the variable out of vars"):
        assert_factor(model, names=["m", "mu"], pseudo_priors="prior")
    assert_factor(model, names=["m", "mu"])
    assert len(cc.FrozenCCStep(["m"], pseudo_priors="prior", model=model).vars) == 1


def test_an_initval_shows_the_search_a_narrow_support():
    def narrow(**options):
        with pm.Model() as model:
            m, x = pm.Bernoulli("m", 0.5), pm.Normal("x", 0, 100, **options)
            middle = pt.switch(m, x, 123)
            pm.Uniform(
                "y", middle - 1, middle + 1, observed=123 + np.linspace(-1, 1, 3000) * 0.99999
            )
        return model

    with advice("give its variables an initval"):
        cc.FrozenCCStep(["m"], model=narrow())
    assert_factor(narrow(initval=123), exact=np.log(2e-5) + stats.norm.logpdf(123, 0, 100))


def test_initvals_mend_a_start():
    with with_an_index():
        step = cc.FrozenCCStep(["m"])
        with advice("Pass initvals"):
            sample(step, 5, tune=0, initvals={"m": 2})
        assert_posterior(sample(step, 500, initvals={"m": 1}), normalise(BY_VALUE), min_ess=100)


def test_fewer_variables_in_vars():
    with with_an_index(index=lambda: pm.DiscreteUniform("m", 0, 1)) as model:
        read(pm.Normal("big", shape=1200) * (1 + model["m"]))
        with advice("Name fewer variables in vars"):
            cc.FrozenCCStep(["m", "mu", "big"], strategy="neighbourhood")
        step = cc.FrozenCCStep(["m", "mu"], strategy="neighbourhood")
    result = run(step, model, 1000)  # nothing moves big from zero, where m has no say
    assert_mean(values(result, "m"), special.expit(FACTOR), min_ess=100)


@pytest.mark.parametrize(
    ("step", "remedy", "faulty", "mended"),
    [
        (cc.FrozenCCStep, "Leave strategy at None", {"strategy": "independent"}, {}),
        (cc.FrozenCCStep, "Leave strategy at None", {"strategy": "summed_out"}, {}),
        (cc.FrozenCCStep, "Leave strategy at None, and", {"strategy": "all"}, {}),
        (cc.IndexGibbsStep, "another refresh", {"refresh": "pseudo_prior"}, {"refresh": "prior"}),
    ],
)
def test_arguments_that_do_not_suit_a_tied_vector(step, remedy, faulty, mended):
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=11)
        pm.Normal("y", pt.sqrt(m.sum()) / 50 + pm.Normal("mu", 0, 0.01), observed=Y)
        with advice(remedy):
            step([m, "mu"], **faulty)
        result = run(step([m, "mu"], **mended), model, 300, tune=20)
    totals = np.arange(12)
    logps = [mean_evidence(Y - k**0.5 / 50, 0.01) for k in totals]
    exact = special.softmax(stats.binom.logpmf(totals, 11, 0.5) + logps) @ totals
    assert_mean(values(result, "m").sum(-1), exact, min_ess=50)


def test_saved_pseudo_priors_of_another_model_are_fitted_again():
    saved = cc.FrozenCCStep(
        ["m"], model=with_an_index(lambda: pm.Normal("mu", shape=2).sum())
    ).pseudo_priors
    with advice("Fit them again"):
        assert_factor(with_an_index(), pseudo_priors=saved)
    assert_factor(with_an_index(), pseudo_priors=None)


def test_var_names_keep_what_the_probabilities_need(monkeypatch):
    columns = np.linalg.qr(np.random.default_rng(1).normal(size=(3000, 6)))[0]
    with pm.Model():
        pm.Normal(
            "y", columns @ (pm.Bernoulli("m", 0.5, shape=6) * pm.Normal("b", shape=6)), observed=Y
        )
        monkeypatch.setattr(trace_size, "_memory", lambda: 1000)
        with pytest.warns(UserWarning, match="pass var_names=") as caught:
            step = cc.FrozenCCStep(["m"], strategy="selection")
        names = ast.literal_eval(re.search(r"var_names=(\[.*\])", str(caught[0].message))[1])
        table = cc.inclusion_probabilities(sample(step, 500, var_names=names), "m")
    exact = special.expit((Y @ columns) ** 2 / 4 - np.log(2) / 2)
    assert (abs(table["probability"] - exact) < 4.5 * table["mcse"] + 1e-6).all()


def test_the_strategy_for_several_modes():
    with pm.Model() as model:
        z, m = pm.Normal("z"), pm.DiscreteUniform("m", 0, 25)
        pm.Normal("y", z**2 + m / 99, observed=Y + 3)
    with advice("Pass strategy='all'"):
        cc.FrozenCCStep([m], model=model)
    result = run(cc.FrozenCCStep([m], strategy="all", model=model), model, 500)
    assert_mean(values(result, "z") > 0, 0.5, min_ess=100)


# Reading a run


def test_prior_odds_that_the_result_lacks():
    model = with_an_index(index=lambda: pm.Bernoulli("m", pm.Beta("p", 1, 3)))
    result = run(cc.FrozenCCStep(["m", "mu", "p"], model=model), model, 1000)
    with advice("Pass model=, or prior_odds="):
        cc.bayes_factor(result, "m", 1, 0)
    assert_close(cc.bayes_factor(result, "m", 1, 0, model), FACTOR)
    assert_close(cc.bayes_factor(result, "m", 1, 0, prior_odds=1 / 3), FACTOR)
    with with_an_index(index=lambda: pm.Bernoulli("m", logit_p=pm.Flat("level"))):
        with advice("Pass prior_odds"):
            cc.bayes_factor(result, "m", 1, 0)
        assert_close(cc.bayes_factor(result, "m", 1, 0, prior_odds=1 / 3), FACTOR)


def test_more_draws_and_other_seeds():
    model = with_an_index()
    step = cc.FrozenCCStep(["m"], model=model)
    assert "Take more" in cc.diagnose(run(step, model, 50), "m").verdict
    first, second = (run(step, model, 1000, seed=seed) for seed in (1, 2))
    assert "its own random_seed" in cc.diagnose(join([first, first]), "m").verdict
    assert cc.diagnose(join([first, second]), "m").status == "ok"


def test_a_stuck_baseline_and_a_poor_pseudo_prior_give_way_to_the_fitted_step():
    model = with_an_index(lambda: pm.Normal("mu", 0, 1))
    stuck = run(
        cc.IndexGibbsStep(["m", "mu"], model=model), model, 200, start={"mu": np.array(0.06)}
    )
    assert "Use FrozenCCStep" in cc.diagnose(stuck, "m").verdict
    off = cc.FrozenCCStep(
        ["m", "mu"], pseudo_priors=[{}, {"mu": stats.norm(0.2, 0.02)}], model=model
    )
    assert "widen them or let the step fit them" in cc.diagnose(run(off, model, 500), "m").verdict
    assert_factor(
        model, names=["m", "mu"], pseudo_priors=[{}, {"mu": stats.norm(0.2, 0.2)}], candidates=8
    )
    assert_factor(model, names=["m", "mu"])


def test_a_stuck_neighbour_joins_vars():
    with with_an_index(
        index=lambda: pm.Bernoulli("m", 0.3 + 0.4 * pm.Bernoulli("other", 0.5))
    ) as model:
        steps = [cc.FrozenCCStep(["m"])]  # and none that could move the other
        assert "Pass it in vars too" in cc.diagnose(run(steps, model, 200), "m").verdict
        result = run(cc.FrozenCCStep(["m", "other"]), model, 1000)
    assert_mean(values(result, "m"), special.expit(FACTOR))
    assert cc.diagnose(result, "m").status == "ok"


def test_parameters_that_stand_still_get_more_candidates_or_nuts():
    model, wide = (
        with_an_index(index=lambda: pm.Bernoulli("m", 1 - 1e-9)),
        [{}, {"mu": stats.norm(0, 3)}],
    )

    def verdict(step, draws, **options):
        result = run(
            step(["m", "mu"], pseudo_priors=wide, model=model, **options), model, draws, 50
        )
        return cc.diagnose(result, "m").verdict

    assert "or use CarlinChibStep with refresh='nuts'" in verdict(cc.FrozenCCStep, 500)
    assert "they moved on" not in verdict(cc.FrozenCCStep, 200, candidates=30)
    assert "they moved on" not in verdict(cc.CarlinChibStep, 100, refresh="nuts")


def test_a_part_of_a_result_gives_inclusion_factors_and_the_whole_a_bayes_factor():
    with pm.Model(coords={"half": ["even", "odd"]}):
        m = pm.Bernoulli("m", 0.5, dims="half")
        pm.Normal("y", 0.02 * m[np.arange(3000) % 2], observed=Y)
        result = sample(cc.FrozenCCStep([m]), 1000)
        exact = (0.02 * Y - 0.02**2 / 2).reshape(-1, 2).sum(0)
        with advice("Pass the whole result, or use inclusion_bayes_factors"):
            cc.bayes_factor(result.sel(half=["odd"]), "m", [1], [0])
        assert_close(cc.bayes_factor(result, "m", [1, 1], [1, 0]), exact[1], 0.3)
        table = cc.inclusion_bayes_factors(result.sel(half=["odd"]), "m")
    assert table["log_bayes_factor"].item() == pytest.approx(
        exact[1], abs=4.5 * table["mcse"].item() + 1e-5
    )


def test_inclusion_probabilities_need_no_prior():
    with pm.Model() as model:
        m = pm.Bernoulli("m", logit_p=pm.Flat("level"), shape=2)
        pm.Normal("y", 0.05 * m[np.arange(3000) % 2], observed=Y)
        result = run(cc.FrozenCCStep([m], pseudo_priors="prior"), model, 1000)  # level stays at 0
        with advice("Use inclusion_probabilities"):
            cc.inclusion_bayes_factors(result, "m")
    table = cc.inclusion_probabilities(result, "m")
    exact = special.expit((0.05 * Y - 0.05**2 / 2).reshape(-1, 2).sum(0))
    assert (abs(table["probability"] - exact) < 4.5 * table["mcse"] + 1e-6).all()


def test_a_value_that_was_never_visited_is_sampled_alone():
    model = with_an_index(index=lambda: pm.Bernoulli("m", 1e-12))
    result = run(cc.FrozenCCStep(["m"], model=model), model, 200)
    with advice(r"pm.do\(model") as caught:
        cc.draws_given(result, "m", 1)
    given = ast.literal_eval(re.search(r"\{.*\}", str(caught.value))[0])
    assert_close(evidence(pm.do(model, given)), BY_VALUE[1])


def test_the_estimates_that_suit_a_long_vector(monkeypatch):
    monkeypatch.setattr(estimates, "_MAX_PAIRED_ELEMENTS", 2000)
    with pm.Model(coords={"case id": range(3000)}):
        m = pm.Categorical("m", np.ones(3) / 3, dims="case id")
        pm.Normal("y", m - 1, observed=Y)
        result = sample(cc.FrozenCCStep([m]), 200, tune=5)
    exact = special.softmax(stats.norm.logpdf(Y[:, None], [-1, 0, 1]), 1)
    with advice("Use .*allocation_probabilities"):
        cc.model_probabilities(result, "m")
    with advice("Use allocation_probabilities"):
        cc.inclusion_probabilities(result, "m")
    found = cc.allocation_probabilities(result, "m")
    assert abs(found["probability"] - exact).max() < 4.5 * 0.5 / 400**0.5
    with advice("Select some first") as caught:
        cc.coallocation_probabilities(result, "m")
    fewer = eval(re.search(r"idata.isel.*\)", str(caught.value))[0], {"idata": result})
    pairs = cc.coallocation_probabilities(fewer, "m")["probability"].values
    assert np.diag(pairs, 1).mean() == pytest.approx(
        (exact[:999] * exact[1:1000]).sum(1).mean(), abs=0.005
    )


def test_models_whose_flags_cannot_be_summed_are_joined_by_an_index():
    def effect():
        return pt.sqrt(pm.Bernoulli("flags", 0.5, shape=15).sum()) / 40

    with advice("or join the models with an index"):
        evidence(with_an_index(effect, index=lambda: 1))
    means, counts = np.arange(16) ** 0.5 / 40, stats.binom.pmf(range(16), 15, 0.5)
    exact = special.logsumexp(means * Y.sum() - len(Y) * means**2 / 2, b=counts)
    assert_factor(with_an_index(effect), names=["m", "flags"], exact=exact)


def test_pseudo_priors_only_for_variables_by_element():
    with pm.Model() as model:
        m, mu = pm.Bernoulli("m", 0.5, shape=6), pm.Normal("mu", 0, 0.1, shape=6)
        pm.Normal("y", (m * mu)[np.arange(3000) % 6], pm.LogNormal("s", 0, 1e-9), observed=Y)
        own = {"mu": stats.norm(0, 0.1)}
        with advice("Give pseudo-priors only for variables with one part"):
            cc.FrozenCCStep([m], pseudo_priors=[own | {"s": stats.lognorm(1e-9)}] * 2)
        result = run(cc.FrozenCCStep([m], pseudo_priors=[own] * 2), model, 500, 20)
    exact = special.expit(mean_evidence(Y[::6], 0.1) - stats.norm.logpdf(Y[::6]).sum())
    assert_mean(values(result, "m")[..., 0], exact, min_ess=50)


def test_the_estimates_that_suit_a_scalar():
    model = with_an_index()
    result = run(cc.FrozenCCStep(["m"], model=model), model, 1000)
    with advice("Use model_probabilities"):
        cc.coallocation_probabilities(result, "m")
    assert_posterior(result, normalise(BY_VALUE), min_ess=100)
    with advice("name the values first with with_names"):
        cc.bayes_factor(result, "m", "effect", "null")
    with advice("Give a dict from value to name"):
        cc.with_names(result, "m", ["effect"])
    named = cc.with_names(result, "m", {0: "null", 1: "effect"})
    assert_close(cc.bayes_factor(named, "m", "effect", "null"), FACTOR)


def test_counts_that_are_spread_too_widely_are_summed_out(monkeypatch):
    def counted(is_summed):
        with pm.Model() as model:
            rate = pm.Gamma("rate", 1, 1e-5)
            if is_summed:
                pm.Poisson("y", 0.002 * rate, observed=y)
            else:
                pm.Binomial("y", pm.Poisson("n", rate, shape=3), 0.002, observed=y)
        return model

    y = np.array([19, 21, 20])
    monkeypatch.setattr(fitted, "restratified", lambda posterior, *_: posterior)  # never content
    with advice("spread too widely.*Sum them out of the model"):
        evidence(counted(False))
    exact = special.gammaln(61) - special.gammaln(y + 1).sum() + np.log(0.005) - 61 * np.log(3.005)
    assert_close(evidence(counted(True)), exact)


def test_unordered_values_are_put_in_order_or_lose_their_parameters(monkeypatch):
    def means(centres, is_integrated=False):
        with pm.Model() as model:
            centre = pt.as_tensor(centres)[pm.DiscreteUniform("m", 0, len(centres) - 1)]
            if is_integrated:
                pm.Normal("y", centre, (0.01 + 1 / len(Y)) ** 0.5, observed=Y.mean())
            else:
                pm.Normal("y", pm.Normal("mu", centre, 0.1), observed=Y)
        return model

    monkeypatch.setattr(anchors, "_FILL_WORK", 1e6)
    shuffled = np.random.default_rng(0).uniform(-1, 1, 3000)
    with advice("natural order, or integrate their parameters out"):
        cc.FrozenCCStep(["m"], model=means(shuffled))
    weights = stats.norm.pdf(Y.mean(), shuffled, (0.01 + 1 / len(Y)) ** 0.5)
    for centres, is_integrated in (np.sort(shuffled), False), (shuffled, True):
        model = means(centres, is_integrated)
        m = values(run(cc.FrozenCCStep(["m"], model=model), model, 500, 50), "m")
        assert_mean(centres[m], np.average(shuffled, weights=weights), min_ess=100)


def one_row_for_each_predictor(size):
    """Return a model whose default start has every predictor in, and their probabilities."""
    with pm.Model() as model:
        effects = pm.Bernoulli("m", 0.5, shape=size) * pm.Normal("b", 0, 100, shape=size)
        pm.Normal("y", np.eye(size) @ effects, observed=Y[:size])
    log_factors = stats.norm.logpdf(Y[:size], 0, 10_001**0.5) - stats.norm.logpdf(Y[:size])
    return model, special.expit(log_factors)


def test_too_many_indicators_are_screened(monkeypatch):
    monkeypatch.setattr(selection, "_MAX_INDICATORS", 30)
    with advice("Screen the predictors first"):
        cc.FrozenCCStep(["m"], strategy="selection", model=one_row_for_each_predictor(40)[0])
    model, exact = one_row_for_each_predictor(30)
    result = run(cc.FrozenCCStep(["m"], strategy="selection", model=model), model, 500, 50)
    assert_mean(values(result, "m").sum(-1), exact.sum(), min_ess=50)


def test_a_start_with_too_many_predictors_gets_initvals_or_tuning():
    model, exact = one_row_for_each_predictor(1100)
    step = cc.FrozenCCStep(["m"], strategy="selection", model=model)
    with advice("pass initvals with fewer of them, or keep some tuning draws"):
        run(step, model, 1, tune=0)
    for options in {"tune": 0, "start": {"m": np.zeros(1100, int)}}, {"tune": 30}:
        sizes = values(run(step, model, 300, **options), "m").sum(-1)
        assert_mean(sizes[:, 50:], exact.sum(), min_ess=10)


def test_divergences_end_with_a_higher_target_accept(monkeypatch):
    monkeypatch.setattr("pymc_cc._moves.summed_out.move.probability_of_nuts", lambda *_: 1)
    with pm.Model():
        pm.Normal("y", pm.Normal("mu"), scale := pm.LogNormal("s"), observed=Y)
        pm.Normal("z", pm.Bernoulli("m", 0.5, shape=3), scale, observed=SEEN)
        step = cc.FrozenCCStep(["m"], strategy="summed_out")
        careless, careful = (sample(step, 100, tune=50, target_accept=x) for x in (0.05, 0.95))
    assert "Pass target_accept=0.95" in cc.diagnose(careless, "m").verdict
    assert "diverged" not in cc.diagnose(careful, "m").verdict
    assert_mean(values(careful, "mu"), Y.mean(), min_ess=50)


def test_four_chains_tell_certain_from_stuck():
    with pm.Model() as model:
        m = pm.Bernoulli("m", 0.5, shape=2)
        pm.Normal("y", m[0] + 0.01 * m[1], observed=Y + 1)
    step = cc.FrozenCCStep(["m"], strategy="dependent", model=model)
    chains = [run(step, model, 300, 20, seed) for seed in range(4)]
    assert "Run 4 or more chains" in cc.diagnose(join(chains[:2]), "m").verdict
    table = cc.inclusion_probabilities(join(chains), "m")
    exact = [1, special.expit((0.01 * Y - 0.01**2 / 2).sum())]
    assert (abs(table["probability"] - exact) < 4.5 * table["mcse"] + 1e-6).all()


def test_arviz_summarises_what_has_no_index_or_too_many_values():
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("m", [30_000, 30_000]), 0.1, observed=[3000, 3100])
        result = run(cc.FrozenCCStep(["m"]), model, 500, 20)
    with advice("Summarise it with az.summary"):
        cc.allocation_probabilities(result, "m")
    table = az.summary(result["posterior"].to_dataset(), round_to="none")
    assert (abs(table["mean"] - [30_000, 30_100]) < 4.5 * table["mcse_mean"]).all()
    found = cc.compare({"a": beside_the_data(), "b": beside_the_data()}, random_seed=1, draws=300)
    with advice("Use az.summary"):
        cc.summary(found.posteriors["a"], model=beside_the_data())
    row = az.summary(found.posteriors["a"], round_to="none").loc["mu"]
    assert abs(row["mean"] - Y.sum() / 3001) < 4.5 * row["mcse_mean"]


@pytest.mark.filterwarnings("ignore:'m' was not sampled by a pymc_cc step")
def test_a_relabelled_part_of_a_result_gets_its_coords_back():
    with pm.Model(coords={"half": ["even", "odd"]}):
        m = pm.Bernoulli("m", [0.5, 0.2], dims="half")
        pm.Normal("y", 0.02 * m[np.arange(3000) % 2], observed=Y)
        posterior = sample(cc.FrozenCCStep([m]), 1000)["posterior"]["m"].sel(half=["odd"])

        def labelled(label):
            part = posterior.assign_coords(half=[label]).to_dataset()
            return xr.DataTree.from_dict({"posterior": part})

        with pytest.raises(ValueError, match="Give them back the model's coords"):
            cc.inclusion_bayes_factors(labelled("second"), "m")
        row = cc.inclusion_bayes_factors(labelled("odd"), "m").loc["odd"]
    exact = (0.02 * Y[1::2] - 0.02**2 / 2).sum()
    assert abs(row["log_bayes_factor"] - exact) < 4.5 * row["mcse"] < 1
