"""A few dozen random models. ``tests/many_random_models.py`` runs any number."""

from functools import cache

import pytest
from harness import Biased, run
from random_models import Case, assert_agrees, check_case

from pymc_cc._moves import KINDS

# A poor fit is only slow, and these models are checked against their exact answers.
pytestmark = pytest.mark.filterwarnings("ignore::pymc_cc.PseudoPriorWarning")

SEEDS = [*range(24, 42), 54, 57, 69, 77, 79, 114, 137, 140, 163, 181, 221, 238]
"""A run of seeds, and then some that reach the rarer kinds."""
REFUSED = {25, 28, 32}
"""The seeds that force a strategy on a model which lacks its structure."""


@cache
def kinds_that_served(seed):
    return check_case(Case(seed))


@pytest.mark.long
@pytest.mark.parametrize("seed", SEEDS)
def test_it_agrees_with_enumeration_or_refuses_an_option(seed):
    assert bool(kinds_that_served(seed)) == (seed not in REFUSED)


@pytest.mark.long
def test_every_kind_is_reached():
    missing = {kind.__name__ for kind in KINDS}
    for seed in reversed(SEEDS):
        missing -= set(kinds_that_served(seed)) if missing else set()
    assert not missing


def test_the_check_sees_a_wrong_posterior():
    case = Case(34)
    result = run(case.steps(), case.model, 1000)
    assert_agrees(case, result)
    case.y = case.y + 1
    with pytest.raises(Biased):
        assert_agrees(case, result)
