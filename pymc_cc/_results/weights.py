"""The statistics of a move that weighs every configuration of its index.

A configuration is written like the step's label, with commas between the variables: ``1`` for a
scalar, ``1,0`` for two, ``1_0_1`` for a vector, and nothing for a variable that is summed out.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_cc._numerics import Array, log_sum_exp

_EXACT, _CONDITIONAL = "log_weight_", "log_conditional_weight_"
_AFTER_WEIGHTS = ("held_log_weight", "origin", "candidates")
_WEIGHT = re.compile(rf"(?:{_EXACT}|{_CONDITIONAL})([-\d_,]+)")

Configuration = Sequence[Sequence[int]]
"""The values of the elements of each variable."""


def weight_statistics(configurations: Iterable[Configuration], exact: bool) -> tuple[str, ...]:
    """Name the statistics, for configurations in rising order. ``exact`` as in `WeightRecord`."""
    stem = _EXACT if exact else _CONDITIONAL
    written = [
        ",".join("_".join(map(str, part)) for part in configuration)
        for configuration in configurations
    ]
    return (*(stem + configuration for configuration in written), *_AFTER_WEIGHTS)


def without_weights(statistics: Mapping[str, Array]) -> dict[str, Array]:
    """Return the other statistics."""
    return {name: x for name, x in statistics.items() if not _WEIGHT.fullmatch(name)}


def _configurations(statistics: Mapping[str, Array]) -> dict[str, list[list[int]]]:
    """Return the configuration that each weight belongs to, in rising order."""
    found = {}
    for name in statistics:
        if match := _WEIGHT.fullmatch(name):
            found[name] = [[int(x) for x in part.split("_") if x] for part in match[1].split(",")]
    return dict(sorted(found.items(), key=lambda item: item[1]))


@dataclass(frozen=True)
class WeightRecord:
    """The weights of one variable's values, with chains and draws on the first two axes.

    A value's weight is the sum over the configurations of the step's other variables.
    """

    values: list[Any]
    """Integers for a scalar, and tuples of them for a vector."""
    log_weight: Array
    """For each value, the mean weight of that draw's fresh candidates."""
    held_log_weight: Array
    """The same for the value that the draw started from, with the chain's state among them."""
    origin: Array
    """The position in `values` that the draw started from."""
    n_candidates: int
    exact: bool
    """Whether the fresh weights are independent of the chain, and so estimate the evidence."""

    @classmethod
    def read(
        cls, statistics: Mapping[str, Array], variable: int = 0, elements: Any = slice(None)
    ) -> "WeightRecord | None":
        """Collect the weights of some elements of the step's nth variable, if they are there."""
        configurations = _configurations(statistics)
        if not configurations or any(name not in statistics for name in _AFTER_WEIGHTS):
            return None
        of_variable = np.array(
            [configuration[variable] for configuration in configurations.values()]
        )
        if not of_variable.size:
            return None
        values, group = np.unique(of_variable[:, elements], axis=0, return_inverse=True)
        group, origin = group.ravel(), statistics["origin"].astype(int)
        fresh = np.stack([statistics[name] for name in configurations], -1)
        by_value = [np.logaddexp.reduce(fresh[..., group == i], -1) for i in range(len(values))]

        is_origin = origin[..., None] == np.arange(len(configurations))
        with_state = np.where(is_origin, statistics["held_log_weight"][..., None], fresh)
        with_state[group != group[origin][..., None]] = -np.inf
        return cls(
            values=[key_of(value) for value in values],
            log_weight=np.stack(by_value, -1),
            held_log_weight=np.logaddexp.reduce(with_state, -1),
            origin=group[origin],
            n_candidates=int(statistics["candidates"].min()),
            exact=next(iter(configurations)).startswith(_EXACT),
        )

    def log_probabilities(self) -> Array:
        """Return each draw's probability of each value: the Rao-Blackwellised index."""
        is_origin = self.origin[..., None] == np.arange(len(self.values))
        # A state that the pseudo-prior cannot reach has an infinite weight, and a probability of 1.
        held = np.minimum(self.held_log_weight, 1e300)
        log_weight = np.where(is_origin, held[..., None], self.log_weight)
        return log_weight - log_sum_exp(log_weight)[..., None]

    def probabilities_by_element(self) -> dict[int, Array]:
        """Return each element's probability of each value, laid out as `chance_statistics`."""
        configurations, probabilities = np.array(self.values), np.exp(self.log_probabilities())
        values = range(configurations.min() + 1, configurations.max() + 1)
        return {
            value: probabilities @ (configurations == value)
            for value in values
            if value in configurations
        }


def key_of(value: Any) -> Any:
    """Return a value of an index as `WeightRecord` lists it."""
    elements = np.ravel(value).astype(int).tolist()
    return elements[0] if len(elements) == 1 else tuple(elements)
