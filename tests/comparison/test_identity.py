"""Parameters are averaged across models only where they mean the same."""

import bambi as bmb
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from tables import BAMBIS_WARNINGS, TABLE, compared, half, linear, normal

import pymc_cc as cc

pytestmark = BAMBIS_WARNINGS
LONG = pytest.mark.long


def kinds_of_rows(comparison):
    """Name the variables that are shared, those that are zero where absent, and the rest."""
    found = {"shared": set(), "zero": set(), "apart": set()}
    table = cc.summary(comparison)
    for label, row in table.iterrows():
        kind = "apart" if np.isnan(row["averaged_mean"]) else "zero"
        kind = kind if label in table.attrs["optional"] else "shared"
        found[kind].add(label.partition(" as in ")[0].partition("[")[0])
        assert kind == "apart" or row["averaged_mean"] == row["probability"] * row["mean"]
    return found


def case(first, second, shared="", zero="", marks=LONG):
    return pytest.param(first, second, set(shared.split()), set(zero.split()), marks=marks)


@pytest.mark.parametrize(
    ("first", "second", "shared", "zero"),
    [
        case("a + z", "T(a, 'q') + z", "z", marks=()),
        case("0 + b", "1", marks=()),
        case("0 + x", "x", "x", "Intercept", marks=()),
        case("x*b", "center(x)*b"),
        case("x*b + z", "x*T(b, 'v')", zero="z"),
        case("a", "S(a)"),
        case("a*b", "b*C(a)", "Intercept a b a:b"),
        case("x + z", "np.log(x) + z", "z"),
        case("x", "x + I(x**2)", "Intercept x", "I(x_**_2)"),
        case("x", "1 + offset(x)"),
        case("a", "binary(a, 'q')", "Intercept"),
        case("(1|g)", "C(g)"),
        case("(z|g)", "(1|g)", "Intercept 1|g 1|g_sigma", "z|g z|g_sigma"),
        case("(0 + z|g)", "(0 + scale(z)|g)", "Intercept"),
    ],
)
def test_pairs_of_formulas(first, second, shared, zero):
    found = kinds_of_rows(compared(f"y ~ {first}", f"y ~ {second}"))
    assert found["shared"] == shared
    assert {name.replace(" ", "_") for name in found["zero"]} == zero


def test_each_family_has_rows_of_its_own_but_the_terms_are_shared():
    families = {"gaussian": {}, "t": {"nu": bmb.Prior("Gamma", alpha=4, beta=1)}}
    models = {
        f"{family} {terms}": linear(
            f"y ~ {terms}", priors={"sigma": half(2), **more}, family=family
        )
        for family, more in families.items()
        for terms in "1x"
    }
    found = compared(**models)
    rows, chances = cc.summary(found), found.table["probability"]
    for name in "gaussian x", "t x":
        row = rows.loc[f"x as in {name!r}"]
        assert row["mean"] == pytest.approx(float(found.posteriors[name].posterior["x"].mean()))
        assert row["probability"] == chances[name] and np.isnan(row["averaged_mean"])
    assert len(cc.summary(found, var_names="sigma")) == 2
    terms = cc.inclusion_bayes_factors(found)["probability"].to_dict()
    assert terms == pytest.approx(
        {"x": chances[["gaussian x", "t x"]].sum(), "nu": chances[["t 1", "t x"]].sum()}
    )
    ax = cc.plot_effects(found, var_names="x as in 't x'")
    assert [x.get_text() for x in ax.get_yticklabels()] == ["x as in 't x'"]
    plt.close("all")


@LONG
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"link": "probit"}),
        ({"formula": "yes['yes'] ~ x"}, {"formula": "yes['no'] ~ x"}),
        (
            {"formula": "grade ~ x", "family": "categorical"},
            {"formula": "grade ~ x", "family": "categorical", "data": TABLE.astype({"grade": str})},
        ),
    ],
)
def test_another_link_or_reference_category_of_the_response(first, second):
    usual = {"formula": "yes ~ x", "data": TABLE, "family": "bernoulli"}
    models = [bmb.Model(**usual | x, priors={"common": normal(1)}) for x in (first, second)]
    found = kinds_of_rows(compared(first=models[0], second=models[1]))
    assert found == {"shared": set(), "zero": set(), "apart": {"Intercept", "x"}}


@LONG
def test_a_shape_is_another_term_in_each_distribution():
    priors = {"Intercept": normal(2), "alpha": half(20)}
    models = {x: bmb.Model("y ~ 1", TABLE, x, priors, "log") for x in ("gamma", "weibull")}
    terms = cc.inclusion_bayes_factors(compared(**models))
    assert terms["prior"].to_dict() == {"alpha as in 'gamma'": 0.5, "alpha as in 'weibull'": 0.5}


def test_aliases_and_the_order_of_rows_change_nothing_but_units_do():
    table = TABLE.assign(z=100 * TABLE["z"]).sort_values("x")
    other = linear("y ~ z + x", table, {"sigma": half(2)})
    other.set_alias({"x": "slope", "sigma": "noise", "Intercept": "level"})
    found = compared(plain=linear("y ~ x + z", priors={"sigma": half(2)}), other=other)
    assert kinds_of_rows(found)["shared"] == {"Intercept", "x", "sigma"}
    assert cc.summary(found, var_names="slope").index.tolist() == ["x"]
    assert cc.inclusion_bayes_factors(found).empty


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ binary(a, 'q') + B(a, success='r')",
        pytest.param("y ~ x:binary(b, 'u') + x:binary(b, 'v')", marks=LONG),
    ],
)
def test_two_dummies_of_a_column_are_two_terms(formula):
    found = compared(**cc.submodels(linear(formula)))
    terms, chances = cc.inclusion_bayes_factors(found), found.table["probability"]
    assert terms["prior"].tolist() == [0.5, 0.5]
    for term, probability in terms["probability"].items():
        assert probability == pytest.approx(chances[[term in x for x in chances.index]].sum())
    assert kinds_of_rows(found)["zero"] == set(terms.index)


@LONG
def test_a_formula_for_sigma_against_none():
    priors = {"sigma": {"Intercept": normal(1), "b": normal(0.5)}, "Intercept": normal(10)}
    varying = bmb.Model(bmb.Formula("y ~ 1", "sigma ~ b"), TABLE, priors=priors)
    found = compared(varying=varying, constant=linear("y ~ 1", priors={"sigma": half(2)}))
    assert cc.inclusion_bayes_factors(found).index.tolist() == ["sigma_b"]
    assert kinds_of_rows(found) == {
        "shared": {"Intercept"},
        "zero": {"sigma_b"},
        "apart": {"sigma", "sigma_Intercept"},
    }


@pytest.mark.parametrize(
    ("column", "shared"),
    [
        (TABLE["x"], {"Intercept", "x", "sigma"}),
        pytest.param(TABLE["x"] - TABLE["x"].mean(), {"x", "sigma"}, marks=LONG),
        pytest.param(2 * TABLE["x"], {"sigma"}, marks=LONG),
    ],
)
def test_a_pymc_model_beside_a_bambi_model(column, shared):
    with pm.Model() as model:
        mean = pm.Normal("Intercept", 0, 10) + pm.Normal("x") * column.to_numpy()
        mean += pm.Normal("more") * TABLE["z"].to_numpy()
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=TABLE["y"])
    found = compared(bambi=linear("y ~ x", priors={"sigma": half(2)}), pymc=model)
    assert cc.inclusion_bayes_factors(found).index.tolist() == ["more"]
    rows = kinds_of_rows(found)
    assert rows["shared"] == shared and ("more" in rows["zero"]) == ("Intercept" in shared)


def test_pymc_variables_of_one_name_on_two_scales_get_a_note():
    def times(family, name, centre, spread):
        with pm.Model() as model:
            family("y", pm.Normal(name, centre, spread), spread, observed=100 * TABLE["y"])
        return model

    models = {"ms": times(pm.Normal, "mu", 600, 100), "logs": times(pm.LogNormal, "mu", 6, 0.2)}
    with pytest.warns(UserWarning, match="'mu' is 6.. .* in model 'ms'.*a name of its own"):
        assert len(cc.summary(compared(**models)).attrs["notes"]) == 1
    models["logs"] = times(pm.LogNormal, "log_mu", 6, 0.2)
    table = cc.summary(compared(**models))
    assert table.index.tolist() == ["mu", "log_mu"] and not table.attrs["notes"]
