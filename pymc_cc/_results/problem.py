"""What a check returns when it fails."""

from collections.abc import Iterable
from typing import NamedTuple

MIN_SWITCHES = 20  # fewer give a count whose relative error is above a fifth
USE_OUR_STEP = "Sample it with FrozenCCStep."
OWN_MORE = "Use FrozenCCStep, and list in its vars the parameters that change with the index."


class Problem(NamedTuple):
    """Something wrong with a run, in words that end in the remedy."""

    text: str
    stuck: bool = False


def describe(problems: Iterable[Problem]) -> str:
    """Join problems into one message."""
    return " ".join(problem.text for problem in problems)
