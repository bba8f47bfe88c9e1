"""The layout of the user's ``pseudo_priors`` argument."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_cc._model import Index, ModelGraph

Specification = dict[Any, dict[str | None, Any]]
"""Distributions by index value and variable name. A bare distribution has the name ``None``."""


def read_specification(
    given: Any, graph: ModelGraph, index: Index, values: Sequence
) -> Specification:
    """Check the layout of ``pseudo_priors`` against the index values that need one."""
    if not isinstance(given, Mapping):
        support = range(int(index.lower[0]), int(index.upper[0]) + 1)
        if len(given) not in (len(values), len(support)):
            raise ValueError(
                f"pseudo_priors has {len(given)} entries, but '{index.label}' takes the values "
                f"{list(values)}. Give one for each, in that order."
            )
        given = dict(zip(values if len(given) == len(values) else support, given))
    if missing := [value for value in values if value not in given]:
        raise ValueError(
            f"pseudo_priors is missing {index.label} = {missing}. Give one for each value."
        )
    inside = range(int(index.lower.min()), int(index.upper.max()) + 1)
    if extra := [value for value in given if value not in values and value not in inside]:
        raise ValueError(
            f"pseudo_priors has entries for {extra}, which '{index.label}' cannot take."
        )
    given = {value: {} if entry is None else entry for value, entry in given.items()}
    return {
        value: (
            {graph.resolve(key, "pseudo_priors").name: dist for key, dist in given[value].items()}
            if isinstance(given[value], Mapping)
            else {None: given[value]}
        )
        for value in values
    }
