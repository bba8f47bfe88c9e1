"""Turn the statistics of a whole step into those of one of its variables, as a result shows it."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_cc._numerics import Array
from pymc_cc._results.elements import has_default_labels, positions_by_tags, visits_agree
from pymc_cc._results.statistics import CHANCE, CHANGED, LOG_PRIOR, TAG, by_value
from pymc_cc._results.weights import WeightRecord, without_weights


def neighbours_in(label: str, name: str) -> tuple[list[str], list[str]]:
    """Name the variables before and after one in a step's label."""
    before, _, after = f",{label},".partition(f",{name},")
    return [x for x in before.split(",") if x], [x for x in after.split(",") if x]


class OwnPart:
    """One variable's part of a step's statistics.

    Attributes
    ----------
    positions : ndarray or None
        Where each element of the result was in the variable that was sampled, if that is known.
    statistics : dict
        With the probabilities of just those elements, and with no weights.
    weights : WeightRecord or None
        Those of the elements' values.
    """

    def __init__(
        self, name: str, label: str, statistics: Mapping[str, Array], posterior: xr.Dataset
    ):
        self._of_step, self._posterior = statistics, posterior
        self._name, self._variable = name, posterior[name]
        self._earlier, self._later = neighbours_in(label, name)
        self._probabilities = self._probabilities_of_variable()
        self.positions = self._find_positions()

        left_out = {f"{CHANCE}{value}" for value in by_value(statistics, CHANCE)}
        if self.positions is None or len(self.positions) != self._size([name]):
            left_out.add(LOG_PRIOR)
        self.statistics = {
            short: statistic
            for short, statistic in without_weights(statistics).items()
            if short not in left_out and not short.startswith(TAG)
        }
        self.statistics |= self._changes_from_draws()
        for value, log_prior in by_value(statistics, f"{LOG_PRIOR}_{name}_").items():
            self.statistics[f"{LOG_PRIOR}_{value}"] = log_prior
        self.weights = None
        if self.positions is not None:
            self.weights = WeightRecord.read(statistics, len(self._earlier), self.positions)
            self.statistics |= self._probabilities_at(self.positions)

    def _size(self, names: list[str]) -> int | None:
        """Count the elements that some variables had when sampled, if the result tells."""
        total = 0
        for name in names:
            if TAG + name in self._of_step:
                total += self._of_step[TAG + name].shape[-1]
            elif CHANGED + name in self._of_step:
                total += 1
            elif name in self._posterior:
                total += math.prod(self._posterior[name].shape[2:])
            else:
                return None
        return total

    def _place_among(self, n_elements: int) -> slice | None:
        """Find the variable among its step's elements."""
        before, after = self._size(self._earlier), self._size(self._later)
        size = self._size([self._name]) or 0
        if before is not None and (after is None or before + size + after == n_elements):
            return slice(before, before + size)
        if before is None and after is not None:
            return slice(n_elements - after - size, n_elements - after)
        return None

    def _probabilities_of_variable(self) -> dict[int, Array]:
        """Cut out the variable's probabilities, of the values that it can take."""
        found, highest = {}, max(self._variable.values.max(), 1)
        for value, probabilities in by_value(self._of_step, CHANCE).items():
            probabilities = probabilities.reshape(*probabilities.shape[:2], -1)
            place = self._place_among(probabilities.shape[-1])
            if place and (value <= highest or probabilities[..., place].any()):
                found[value] = probabilities[..., place]
        return found

    def _find_positions(self) -> Array | None:
        if (tags := self._of_step.get(TAG + self._name)) is not None:
            return positions_by_tags(self._variable, tags)
        # Earlier versions recorded no tags, so the draws must show that nothing has been moved.
        if by_value(self._of_step, CHANCE) and not self._probabilities:
            return None
        if has_default_labels(self._variable) or visits_agree(self._variable, self._probabilities):
            return np.arange(math.prod(self._variable.shape[2:]))
        return None

    def _probabilities_at(self, positions: Array) -> dict[str, Array]:
        probabilities = self._probabilities
        if self.weights is not None:
            probabilities = self.weights.probabilities_by_element() if len(positions) > 1 else {}
        elif not np.array_equal(positions, np.arange(self._size([self._name]) or 0)):
            probabilities = {value: x[..., positions] for value, x in probabilities.items()}
        return {f"{CHANCE}{value}": x for value, x in probabilities.items()}

    def _changes_from_draws(self) -> dict[str, Array]:
        """Supply the changes of each scalar, which earlier versions counted only for the step."""
        found = {}
        names = [*self._earlier, self._name, *self._later]
        for name in names if len(names) > 1 else []:
            is_recorded = CHANGED + name in self._of_step or name not in self._posterior
            if not is_recorded and self._size([name]) == 1:
                draws = self._posterior[name].values.reshape(self._variable.shape[:2])
                found[CHANGED + name] = np.diff(draws, prepend=draws[:, :1]) != 0
        return found
