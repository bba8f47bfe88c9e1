"""A submodel is the model that Bambi makes of its formula."""

import bambi as bmb
import numpy as np
import pytest
from tables import BAMBIS_WARNINGS, TABLE, compared, linear, normal

import pymc_cc as cc
from pymc_cc._model import predictors_of

pytestmark = BAMBIS_WARNINGS


@pytest.mark.filterwarnings("ignore:The formula has no intercept")
@pytest.mark.parametrize(
    ("formulas", "family"),
    [
        (["y ~ 0 + a + b + x"], "gaussian"),
        (["y ~ 0 + a*b + C(g)"], "gaussian"),
        (["y ~ x:a + x:b + (1|g)"], "gaussian"),
        (["y ~ 0 + a + T(b, 'v')"], "gaussian"),
        (["y ~ a", "sigma ~ 0 + a + b"], "gaussian"),
        (["grade ~ a + b"], "cumulative"),
    ],
)
def test_the_design_is_that_of_the_formula(formulas, family):
    full = bmb.Model(bmb.Formula(*formulas), TABLE, family)
    before = [np.copy(part.design.common.design_matrix) for part in predictors_of(full)]
    for model in cc.submodels(full).values():
        written = bmb.Model(model.formula, TABLE, family)
        for ours, theirs in zip(predictors_of(model), predictors_of(written), strict=True):
            assert list(ours.terms) == list(theirs.terms)
            for name, term in ours.common_terms.items():
                assert np.array_equal(term.data, theirs.terms[name].data)
                assert str(term.prior) == str(theirs.terms[name].prior)
                new = [x.design.common.evaluate_new_data(TABLE[:5]) for x in (ours, theirs)]
                assert np.array_equal(*map(np.asarray, new))
    for matrix, part in zip(before, predictors_of(full)):
        assert np.array_equal(matrix, part.design.common.evaluate_new_data(TABLE).design_matrix)


def test_the_evidence_is_that_of_the_formula():
    with pytest.warns(UserWarning, match=r"no intercept.*keep=\['a'\]"):
        models = cc.submodels(linear("y ~ 0 + a + b"))
    factor = compared("y ~ 0 + b", **models).bayes_factor("b", "y ~ 0 + b")
    assert abs(factor.log) <= 4.5 * factor.log_mcse + 1e-6


def test_a_prior_for_each_difference_cannot_serve_for_each_level():
    with pytest.raises(ValueError, match=r"coefficients of 'a'.*Name \['b'\] in keep"):
        cc.submodels(linear("y ~ 0 + b + a", priors={"a": normal(np.array([1, 2]))}))
    with pytest.raises(ValueError, match=r"Name \['a'\] in keep"):
        cc.submodels(bmb.Model("y ~ 0 + a + S(b)", TABLE))
