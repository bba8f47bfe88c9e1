"""Each remedy that comparing models can advise is followed, on a few thousand rows."""

import bambi as bmb
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats
from tables import BAMBIS_WARNINGS, QUIET, compared, half, linear, normal, table_of

import pymc_cc as cc
from pymc_cc._comparison import Measurement
from pymc_cc._results import groups_of, result_like

pytestmark = [BAMBIS_WARNINGS, pytest.mark.long]

TABLE = table_of(2000)
Y, Z = TABLE["y"].to_numpy(), (TABLE["z"] - TABLE["z"].mean()).to_numpy()
COUNTS = np.random.default_rng(0).poisson(3, 2000)


def evidence_of(*columns, y=Y, widths=None):
    """Return the exact log evidence of a regression with unit noise and a level of width 10."""
    design = np.column_stack([10 * y**0, *(np.array(columns).T * (widths or 2)).T])
    precision, projected = np.eye(design.shape[1]) + design.T @ design, design.T @ y
    explained = projected @ np.linalg.solve(precision, projected)
    return stats.norm.logpdf(y).sum() + (explained - np.linalg.slogdet(precision)[1]) / 2


def assert_near(found, error, exact):
    assert abs(found - exact) <= 4.5 * error + 1e-4


def assert_factor(first, second, exact):
    factor = compared(first=first, second=second).bayes_factor("first", "second")
    assert_near(factor.log, factor.log_mcse, exact)


def assert_refused(first, second, remedy):
    with pytest.raises(ValueError, match=remedy):
        compared(first=first, second=second)


def observing(family, y, *parameters, **options):
    with pm.Model() as model:
        family("y", *parameters, observed=y, **options)
    return model


def model_of(formula, table=TABLE, **options):
    return linear(formula, table, **options)


def assert_row(found, question, row, exact, **options):
    table = cc.prior_sensitivity(found, *question, priors={1: row}, **QUIET, **options)
    assert_near(*table.iloc[0][["log_bayes_factor", "mcse"]], exact)


@pytest.fixture(scope="module")
def slope():
    return compared(**cc.submodels(model_of("y ~ z")))


def test_incomplete_rows_are_dropped_once():
    table = TABLE.assign(z=TABLE["z"].mask(TABLE.index < 50))
    models = [model_of(x, table, dropna=True) for x in ("y ~ z", "y ~ 1")]
    assert_refused(*models, r"dropna\(subset=.*cc.submodels does so")
    exact = evidence_of(Z[50:] - Z[50:].mean(), y=Y[50:]) - evidence_of(y=Y[50:])
    assert_factor(*(model_of(x, table.dropna(subset="z")) for x in ("y ~ z", "y ~ 1")), exact)
    assert_factor(*reversed(cc.submodels(models[0]).values()), exact)


def test_the_same_values_on_one_scale():
    y, plain = np.exp(Y), observing(pm.Normal, np.exp(Y), 900, 1500)
    assert_refused(plain, observing(pm.Normal, Y, 6), "lognormal family and the plain values")
    exact = (stats.norm.logpdf(y, 900, 1500) - stats.norm.logpdf(Y, 6) + Y).sum()
    assert_factor(plain, observing(pm.LogNormal, y, 6), exact)
    assert_refused(plain, observing(pm.Normal, y / 100, 9, 15), "Observe the same values in both")
    assert_factor(plain, observing(pm.Normal, y, 100 * 9, 100 * 15), 0)


def test_the_same_weights_and_censoring():
    weighted = observing(pm.Normal, Y, 6, total_size=4000)
    assert_refused(
        weighted, observing(pm.Normal, Y, 6.4), "same weights in both, and no total_size"
    )
    each = stats.norm.logpdf(Y, 6) - stats.norm.logpdf(Y, 6.4)
    assert_factor(observing(pm.Normal, Y, 6), observing(pm.Normal, Y, 6.4), each.sum())
    first, second = (model_of(f"weighted(y, w) ~ {x}", TABLE.assign(w=2)) for x in "z1")
    assert_refused(first, model_of("y ~ 1"), "same weights in both")
    twice = np.tile(Y, 2)
    assert_factor(first, second, evidence_of(np.tile(Z, 2), y=twice) - evidence_of(y=twice))
    y = np.minimum(Y, 8)
    first, second = (observing(pm.Censored, y, pm.Normal.dist(x), None, 8) for x in (6, 6.4))
    assert_refused(first, observing(pm.Normal, y, 6.4), "Censor them in both")
    beyond = stats.norm.logsf(8, 6) - stats.norm.logsf(8, 6.4)
    assert_factor(first, second, np.where(Y < 8, each, beyond).sum())


def test_a_continuous_family_gives_the_probability_of_an_interval():
    counts = observing(pm.Poisson, COUNTS, 3)
    assert_refused(counts, observing(pm.Normal, COUNTS, 3, 2), "interval that rounds to each")

    def rounded(mean, size):
        return pm.math.round(pm.Normal.dist(mean, 2, size=size))

    masses = stats.norm.cdf(COUNTS + 0.5, 3, 2) - stats.norm.cdf(COUNTS - 0.5, 3, 2)
    logs = stats.poisson.logpmf(COUNTS, 3)
    other = observing(pm.CustomDist, COUNTS, 3.0, dist=rounded)
    assert_factor(counts, other, (logs - np.log(masses)).sum())
    other = observing(pm.Binomial, COUNTS, 30, 0.1)
    assert_factor(counts, other, (logs - stats.binom.logpmf(COUNTS, 30, 0.1)).sum())


def test_a_redundant_share_is_left_out():
    share = special.expit(Z)
    both = np.column_stack([share, 1 - share])
    tied = observing(pm.Dirichlet, both, [2, 2])
    assert_refused(tied, observing(pm.Beta, both, 3, 3), "constraint in both.*last of each row out")
    exact = (stats.beta.logpdf(share, 2, 2) - stats.beta.logpdf(share, 3, 3)).sum()
    assert_factor(tied, observing(pm.Beta, share, 3, 3), exact)
    assert_factor(tied, observing(pm.Dirichlet, both, [3, 3]), exact)


def test_the_same_response():
    def binomial(trials, counts=COUNTS):
        table = TABLE.assign(k=counts)
        return bmb.Model(f"p(k, {trials}) ~ 1", table, "binomial", {"Intercept": normal(2)})

    assert_refused(binomial(20), binomial(30), "Give both the same response")
    assert_refused(binomial(20), binomial(20, COUNTS[::-1]), "the same response")
    assert_factor(binomial(20), binomial(20), 0)


def test_flat_priors_are_made_alike_or_proper():
    def level(prior, link=None):
        return model_of("y ~ 1", priors={"Intercept": prior}, link=link)

    flat, bounds = bmb.Prior("Flat"), pm.distributions.transforms.Interval(0, 10)
    assert_refused(level(flat), level(normal(10)), "same name, shape and coding in every model")
    bounded = bmb.Prior("Flat", default_transform=bounds, initval=5.0)
    assert_refused(level(flat), level(bounded), "same in both, or a proper prior such as pm.Uni")
    assert_factor(level(bounded), level(bounded), 0)
    assert_refused(level(flat), level(flat, "log"), "proper prior in each")
    wide, narrow = (bmb.Prior("Uniform", lower=0, upper=x) for x in (10, 3))
    # The densities of the two priors at the mean, where the likelihood is all but a point.
    assert_factor(level(wide), level(narrow, "log"), np.log(3 * Y.mean() / 10))


def test_an_intercept_or_keep_spares_a_useless_factor():
    table = TABLE.assign(g=TABLE["g"].astype(str))
    with pytest.warns(UserWarning, match=r"with an intercept, or pass keep=\['g'\]"):
        cc.submodels(full := model_of("y ~ 0 + g + b", table))
    for models in cc.submodels(full, keep=["g"]), cc.submodels(model_of("y ~ g + b", table)):
        assert (cc.inclusion_bayes_factors(compared(**models))["log_bayes_factor"] < 0).all()


def test_terms_that_cannot_be_left_out_alone_are_kept():
    tie = [(("x", "z"), lambda x, z: pm.math.switch(x > z, 0, -np.inf))]
    tied = model_of("y ~ x + z + b", potentials=tie, priors={"x": normal(1, 0.5)})
    with pytest.raises(ValueError, match="Name the terms among them in keep"):
        cc.submodels(tied)
    assert compared(**cc.submodels(tied, keep=["x", "z"])).table.index[0] == "null"
    by_level = model_of("y ~ 0 + b + a", priors={"a": normal(np.array([1, 2]))})
    with pytest.raises(ValueError, match=r"Name \['b'\] in keep"):
        cc.submodels(by_level)
    assert compared(**cc.submodels(by_level, keep=["b"])).table.index[0] == "a"


def test_too_many_terms_get_keep_or_indicators():
    names = [f"x{i}" for i in range(9)]
    design = np.column_stack([TABLE["x"] - 3, np.random.default_rng(0).normal(size=(2000, 8))])
    full = model_of("y ~ " + " + ".join(names), TABLE.assign(**dict(zip(names, design.T))))
    with pytest.raises(ValueError, match="Name some in keep") as caught:
        cc.submodels(full)
    assert len(cc.submodels(full, keep=names[2:])) == 4
    program = str(caught.value).partition("\n\n")[2].replace("step=", "**options, step=")
    options = {"draws": 200, "tune": 50, "chains": 2, "compute_convergence_checks": False} | QUIET
    scope = {"pm": pm, "cc": cc, "names": names, "X": design, "y": Y, "options": options}
    with pytest.warns(cc.UnreliableEstimateWarning, match=r"\['x0'\] are too nearly certain"):
        exec(f"if True:\n{program}", scope)
    chances = cc.inclusion_probabilities(scope["idata"], "m")["probability"]
    assert chances["x0"] > 0.99 and chances[1:].mean() < 0.2
    # That warning's remedy is compare().
    factors = cc.inclusion_bayes_factors(compared(**cc.submodels(full, keep=names[1:])))
    columns = (design - design.mean(0)).T
    exact = evidence_of(*columns) - evidence_of(*columns[1:])
    assert_near(*factors.loc["x0", ["log_bayes_factor", "mcse"]], exact)


def test_models_that_match_come_from_submodels():
    found = compared(null=model_of("y ~ 1"), full=model_of("y ~ z*b"))
    with pytest.warns(cc.UnreliableEstimateWarning, match="Add those of cc.submodels"):
        cc.inclusion_bayes_factors(found, matched=True)
    with pytest.raises(ValueError, match="Add those of cc.submodels"):
        cc.prior_sensitivity(found, "z", priors={1: {"z": normal(1)}}, matched=True)
    found = compared(**cc.submodels(model_of("y ~ z*b")))
    b = (TABLE["b"] == "v").to_numpy() - 0.5
    exact = np.logaddexp(evidence_of(Z), evidence_of(Z, b))
    exact -= np.logaddexp(evidence_of(), evidence_of(b))
    assert_row(found, ["z"], {"z": normal(2)}, exact, matched=True)


def test_priors_are_named_and_written_as_advised(slope):
    exact = evidence_of(Z, widths=1) - evidence_of()
    for question, row, error, remedy in [
        (["null"], {"z": normal(1)}, ValueError, "For two models, name both"),
        (["z"], {"w": normal(1)}, ValueError, r"Choose among \['Intercept', 'z'\]"),
        (["z"], {"z": stats.norm()}, TypeError, "Use pm.Normal.dist"),
        (["z"], {"z": normal(half(1))}, ValueError, "Build the model with it, and compare that"),
    ]:
        with pytest.raises(error, match=remedy):
            cc.prior_sensitivity(slope, *question, priors={1: row})
    assert_row(slope, ["z", "null"], {"z": pm.Normal.dist()}, exact)
    assert_factor(model_of("y ~ z", priors={"z": normal(1)}), model_of("y ~ 1"), exact)


def test_one_name_on_two_scales_is_given_two_priors():
    found = compared(plain=model_of("y ~ z"), tenths=model_of("y ~ z", TABLE.assign(z=10 * Z)))
    with pytest.warns(UserWarning, match="z as in 'tenths'.*use those words as their names"):
        assert_row(
            found, ["plain", "tenths"], {"z": normal(1)}, evidence_of(Z / 2) - evidence_of(5 * Z)
        )
    row = {"z as in 'plain'": normal(1), "z as in 'tenths'": normal(0.1)}
    assert_row(found, ["plain", "tenths"], row, 0)


def test_a_group_specific_term_takes_a_normal_or_is_centred():
    def fitted(spread, **options):
        grouped = model_of("y ~ (1|b)", priors={"1|b": spread}, **options)
        return compared(grouped=grouped, null=model_of("y ~ 1"))

    pair, student = ["grouped", "null"], bmb.Prior("StudentT", nu=5, mu=0, sigma=half(0.5))
    standardised = fitted(normal(half(0.5)))
    with pytest.raises(ValueError, match="Normal with a hyperprior on sigma.*noncentered=False"):
        cc.prior_sensitivity(standardised, *pair, {1: {"1|b": student}})
    groups = [(TABLE["b"] == level).to_numpy(float) for level in "uv"]
    spreads = stats.halfnorm.ppf((np.arange(400) + 0.5) / 400, scale=0.4)
    exact = special.logsumexp([evidence_of(*groups, widths=x) for x in spreads], b=1 / 400)
    exact -= evidence_of()
    assert_row(standardised, pair, {"1|b": normal(half(0.4))}, exact)
    student.update(nu=1e6, sigma=half(0.4))
    assert_row(fitted(normal(half(0.5)), noncentered=False), pair, {"1|b": student}, exact)


def test_predictions_need_one_array_of_one_shape():
    first = observing(pm.Normal, Y, 6.4)
    for y, remedy in (Y[::-1], "Observe the same array"), (Y.reshape(2, -1), "the same shapes"):
        with pytest.raises(ValueError, match=remedy):
            compared(first=first, second=observing(pm.Normal, y, 6.4)).posterior_predictive(1)
    predicted = compared(first=first, second=observing(pm.Normal, Y, 6.4)).posterior_predictive(1)
    assert_near(predicted["y"].mean(), predicted["y"].size ** -0.5, 6.4)


def test_the_result_of_this_model_or_the_model_alone(slope):
    model, null, result = model_of("y ~ z"), model_of("y ~ 1"), slope.posteriors["z"]
    prior = result_like(result, {"prior": groups_of(result)["posterior"]})
    other_data = model_of("y ~ z", TABLE.assign(y=Y + 1))
    for pair in (model, slope.posteriors["null"]), (model, prior), (other_data, result):
        with pytest.raises(ValueError, match="or the model alone"):
            cc.evidence(*pair)
    for given in (model, result), model:
        assert_factor(given, null, evidence_of(Z) - evidence_of())


def test_an_interrupted_comparison_is_run_again(monkeypatch):
    models, advance = {x: model_of(x) for x in ("y ~ 1", "y ~ z")}, Measurement.advance

    def interrupted(job, progress):
        advance(job, progress)
        if job.has_estimate:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(cc.UnreliableEstimateWarning):
        patch.setattr(Measurement, "advance", interrupted)
        found = compared(**models)
    with pytest.raises(ValueError, match="Run compare again"):
        cc.summary(found)
    row = cc.summary(compared(**models)).loc["z"]
    assert_near(row["mean"], row["mcse"], Z @ Y / (Z @ Z + 0.25))
