"""The table of fitters, with no model."""

import pytest

from pymc_cc._fitting.policy import FITTERS, Situation


def wanted(**facts):
    situation = Situation(**facts)
    return [fitter.run.__name__ for fitter in FITTERS if fitter.applies(situation)]


@pytest.mark.parametrize(
    ("facts", "first"),
    [
        ({"dim": 3}, "fit_to_modes"),
        ({"dim": 50}, "fit_to_modes"),
        ({"dim": 50, "has_hyperparameters": True}, "fit_nested"),
        ({"dim": 10, "has_groups": True, "has_centred_groups": True}, "fit_nested"),
        ({"dim": 500}, "fit_nested"),
        ({"dim": 500, "thorough": False}, "fit_to_modes"),
        ({"dim": 200, "has_labels": True}, "fit_to_modes"),
        ({"dim": 20, "has_groups": True, "has_skew_groups": True}, "fit_groups"),
    ],
)
def test_what_comes_first(facts, first):
    assert wanted(**facts)[0] == first


def test_a_good_fit_is_the_last():
    assert wanted(dim=400, family="nested", share=0.8, may_be_curved=False) == []
    assert wanted(dim=40, family="groups", share=0.8, has_groups=True, may_be_curved=False) == []


def test_a_black_box_gets_no_fitter_that_needs_gradients():
    assert wanted(dim=8, has_gradient=False)[0] == "fit_black_box"
    found = wanted(dim=18, family="mixture", share=0.01, has_gradient=False)
    assert found == ["fit_to_modes", "fit_by_tempering"]


def test_nothing_dense_follows_a_fit_that_costs_too_much():
    assert wanted(dim=200, is_too_costly=True) == ["fit_nested"]
