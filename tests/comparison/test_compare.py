"""compare(), for separate models with no index."""

import numpy as np
import pymc as pm
import pytest
from harness import assert_mean, values
from models import SLOPE_EVIDENCE, X, Y, linear_evidence
from scipy import special, stats

import pymc_cc as cc


def regression(*columns, y=Y, prior=None):
    with pm.Model() as model:
        beta = prior() if prior else pm.Normal("beta", 0, 2, shape=len(columns))
        pm.Normal("y", beta @ np.array(columns), 1, observed=y)
    return model


def fixed_mean():
    with pm.Model() as model:
        pm.Normal("y", 1, 1, observed=Y)
    return model


def assert_evidence(result, exact):
    for name, value in exact.items():
        found, error = result.table.loc[name, ["log_evidence", "log_mcse"]]
        assert abs(found - value) <= 4.5 * error + 1e-12


def test_table_factors_posteriors_and_predictions(capsys):
    models = {"level": regression(X**0), "slope": regression(X**0, X), "fixed": fixed_mean()}
    prior = {"level": 4, "slope": 5, "fixed": 1}
    result = cc.compare(models, prior, random_seed=1, progressbar=False, precision=0.002)
    exact = dict(zip(models, [*SLOPE_EVIDENCE, stats.norm.logpdf(Y, 1).sum()]))
    probabilities = dict(zip(models, special.softmax(np.log([4, 5, 1]) + list(exact.values()))))
    assert_evidence(result, exact)
    assert result.table.index.tolist() == sorted(models, key=probabilities.get, reverse=True)
    for name, row in result.table.iterrows():
        assert abs(row["probability"] - probabilities[name]) <= 4.5 * row["mcse"]
    factor = result.bayes_factor("slope", "level")
    assert (
        factor.log_mcse <= 0.002
        and abs(factor.log - exact["slope"] + exact["level"]) <= 4.5 * factor.log_mcse
    )
    assert not capsys.readouterr().out and "log_evidence" in repr(result)
    assert [list(model.named_vars) for model in models.values()] == [
        ["beta", "y"],
        ["beta", "y"],
        ["y"],
    ]

    design = np.column_stack([X**0, X])
    means = {"level": Y.sum() / 6.25, "fixed": 1.0}
    means["slope"] = design[-1] @ np.linalg.solve(design.T @ design + np.eye(2) / 4, design.T @ Y)
    assert_mean(values(result.posteriors["level"], "beta")[..., 0], means["level"])
    predicted = result.posterior_predictive(random_seed=1)
    assert_mean(
        predicted["y"].values[..., -1], sum(probabilities[name] * means[name] for name in models)
    )
    assert_mean(predicted["model"].values == "slope", probabilities["slope"])


def test_ordered_priors_are_normalised_and_discrete_variables_summed():
    def ordered():
        return pm.Normal(
            "beta", 0, 2, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
        )

    def sometimes():
        return pm.Normal("beta", 0, 2, shape=1) * pm.Bernoulli("on", 0.25)

    models = {
        "ordered": regression(X, X, prior=ordered),
        "sometimes": regression(X, prior=sometimes),
    }
    mixed = special.logsumexp([linear_evidence(Y, [k * X]) for k in (0, 1)], b=[0.75, 0.25])
    first, second = (
        cc.compare(models, random_seed=1, progressbar=False, precision=0.02) for _ in range(2)
    )
    assert_evidence(first, {"ordered": linear_evidence(Y, [X, X]), "sometimes": mixed})
    assert first.table.equals(second.table)


def test_the_limit_on_draws_is_stated():
    models = {"level": regression(X**0), "fixed": fixed_mean()}
    with pytest.warns(
        cc.UnreliableEstimateWarning, match="'level' reached the limit of 5000 draws"
    ):
        cc.compare(models, progressbar=False, precision=1e-5, max_draws=5000, draws=100)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (
            lambda: regression(X, y=np.log(Y)),
            {},
            "'level' and 'other' have different observed data",
        ),
        (lambda: regression(X[1:], y=Y[1:]), {}, "different observed data"),
        (
            lambda: regression(X, prior=lambda: pm.Flat("beta", shape=1)),
            {},
            r"'other' has an improper prior on \['beta'\]",
        ),
        (fixed_mean, {"prior": {"level": 1}}, "positive weight to each"),
        (fixed_mean, {"precision": 0}, "precision"),
    ],
)
def test_refusals(other, options, message):
    with pytest.raises(ValueError, match=message):
        cc.compare({"level": regression(X**0), "other": other()}, **options)
