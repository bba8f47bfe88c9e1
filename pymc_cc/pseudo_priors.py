"""Fitted pseudo-priors, to inspect, save and use again."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pymc_cc._fitting import QUANTILE_LEVELS, SavedFit, SavedFits
from pymc_cc._numerics import Array
from pymc_cc._numerics import element_names as element_names


class PseudoPriors:
    """The pseudo-priors that a step has fitted, one for each index value.

    Get them from ``step.pseudo_priors`` or from `load`, and pass them to a new step as
    ``pseudo_priors=`` to skip the fit.

    Attributes
    ----------
    index : str
        The name of the index.
    variables : list of str
        The continuous variables that jump with it.

    Examples
    --------
    >>> step.pseudo_priors.quality()
    >>> step.pseudo_priors.save("fit.json")
    >>> cc.FrozenCCStep(["m"], pseudo_priors=cc.PseudoPriors.load("fit.json"), model=model)
    """

    def __init__(self, index: str, layout: dict[str, dict[str, Any]], entries: Sequence[SavedFit]):
        self._saved = SavedFits(index, layout, list(entries))
        self.index, self.variables = index, list(layout)
        self._entries = {entry.value: entry for entry in entries}

    def _quantiles(self, value: Any) -> tuple[Array, dict[str, Array]]:
        return QUANTILE_LEVELS, self._entries[value].quantiles

    def quality(self) -> pd.DataFrame:
        """Describe each index value's pseudo-prior as a whole.

        Returns
        -------
        pandas.DataFrame
            By index value: the ``family``, its ``dimension``, the number of ``modes`` found, the
            ``effective_share`` of its draws (1 is a perfect fit) and the weights' ``pareto_k``.
        """
        rows = [
            (
                e.fit.family,
                int(e.free.sum()),
                e.fit.n_modes,
                e.fit.quality.share,
                e.fit.quality.pareto_k,
            )
            for e in self._entries.values()
        ]
        index = pd.Index(list(self._entries), name=self.index, tupleize_cols=False)
        return pd.DataFrame(
            rows, index, ["family", "dimension", "modes", "effective_share", "pareto_k"]
        )

    def summary(self) -> pd.DataFrame:
        """Describe each parameter's pseudo-prior on the parameter's own scale.

        Returns
        -------
        pandas.DataFrame
            By index value and parameter in use: the ``location`` (median), the ``scale`` (half the
            width of the central 68%), and the value's ``family`` and ``effective_share``.
        """
        rows = []
        for entry in self._entries.values():
            for name, quantiles in entry.quantiles.items():
                low, median, high = np.interp([0.1587, 0.5, 0.8413], QUANTILE_LEVELS, quantiles)
                rows.append(
                    (
                        entry.value,
                        name,
                        median,
                        (high - low) / 2,
                        entry.fit.family,
                        entry.fit.quality.share,
                    )
                )
        columns = [self.index, "parameter", "location", "scale", "family", "effective_share"]
        return pd.DataFrame(rows, columns=columns).set_index(columns[:2])

    def __repr__(self) -> str:
        table = self.quality().to_string(float_format="{:.2f}".format)
        return f"Pseudo-priors of {self.variables}\n{table}"

    def save(self, path: str | PathLike) -> None:
        """Write a JSON file that `load` reads, in this and in every later release.

        Parameters
        ----------
        path : str or path
        """
        self._saved.write(path)

    @classmethod
    def load(cls, path: str | PathLike) -> "PseudoPriors":
        """Read a file that `save` wrote. It holds only numbers and names, so no code is run.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        PseudoPriors
        """
        return cls(*SavedFits.read(path))
