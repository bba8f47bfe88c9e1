"""Can this run be trusted? ArviZ alone cannot say: a stuck index gets a full ESS and no R-hat."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pymc_cc._results import IndexRun, Verdict, estimates_by_chain, standing_still, weight_table
from pymc_cc._results import find_problems as find_problems
from pymc_cc._results import repeated_chains as repeated_chains
from pymc_cc._results import transition_counts as transition_counts

_MAX_SHOWN = 12
_N_SLOWEST = 5


def _figure(x: float) -> str:
    """Show three significant digits, but a large number in full."""
    return f"{x:.0f}" if 1000 <= abs(x) < 1e9 else f"{x:.3g}"


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What `diagnose` found. Print it for a report that ends in the verdict.

    Attributes
    ----------
    status : {"ok", "dominated", "stuck", "unreliable"}
        ``"dominated"`` means that the index rarely moves because one value truly dominates.
    verdict : str
        The conclusion in words, with the remedy if one is needed, and what the run cannot tell.
    switches : pandas.Series
        By chain, the number of draws on which the index changed.
    transitions : pandas.DataFrame
        Counts of moves from the row's value to the column's, pooled over a vector's elements. Only
        the twelve most visited values are included.
    chains : pandas.DataFrame
        Each chain's estimate of each value's probability, or of each element's mean.
    r_hat : float
        The largest R-hat among the index's values, elements and sums of elements.
    weights : pandas.DataFrame
        By value, the weights' ``effective_share`` and ``pareto_k``; empty if none were recorded.
    still : list of str
        The continuous variables that hardly ever change.
    slowest : pandas.DataFrame
        The slowest elements, combinations of elements and parameters, the slowest first: their
        ``ess``, ``r_hat`` and autocorrelation ``time`` in draws.

    Examples
    --------
    >>> diagnosis = cc.diagnose(idata, "m")
    >>> if not diagnosis.ok:
    ...     print(diagnosis.verdict, diagnosis.slowest)
    """

    status: str
    verdict: str
    switches: pd.Series
    transitions: pd.DataFrame
    chains: pd.DataFrame
    r_hat: float
    weights: pd.DataFrame
    still: list[str]
    slowest: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def ok(self) -> bool:
        """Whether nothing is known to be wrong."""
        return self.status in ("ok", "dominated")

    def _tables(self) -> dict[str, pd.DataFrame]:
        by_chain = {"By chain": self.chains}
        if self.chains.shape[1] > _MAX_SHOWN:
            largest = np.argsort(-self.chains.mean().to_numpy(), kind="stable")[:_MAX_SHOWN]
            title = f"By chain (the {_MAX_SHOWN} largest of {self.chains.shape[1]})"
            by_chain = {title: self.chains.iloc[:, np.sort(largest)]}
        tables = {
            "Transitions": self.transitions,
            **by_chain,
            "Weights": self.weights,
            "Slowest": self.slowest,
        }
        return {title: table for title, table in tables.items() if not table.empty}

    def _remarks(self) -> list[str]:
        remarks = []
        if np.isfinite(self.r_hat):
            remarks.append(f"Largest R-hat: {self.r_hat:.3f}")
        if self.still:
            remarks.append(f"Standing still: {', '.join(self.still)}")
        return remarks

    def __repr__(self) -> str:
        parts = [f"Switches by chain: {self.switches.tolist()}"]
        for title, table in self._tables().items():
            text = table.to_string(float_format=_figure, max_rows=_MAX_SHOWN, na_rep="")
            parts.append(f"{title}:\n{text}")
        return "\n\n".join([*parts, *self._remarks(), f"Verdict: {self.verdict}"])

    def _repr_html_(self) -> str:
        parts = [f"<p><strong>Verdict ({escape(self.status)}):</strong> {escape(self.verdict)}</p>"]
        for remark in [f"Switches by chain: {self.switches.tolist()}", *self._remarks()]:
            parts.append(f"<p>{escape(remark)}</p>")
        for title, table in self._tables().items():
            html = table.to_html(float_format=_figure, max_rows=_MAX_SHOWN, na_rep="", escape=True)
            parts.append(f"<details><summary>{escape(title)}</summary>{html}</details>")
        return f"<div>{''.join(parts)}</div>"


def common_values(run: IndexRun) -> list[int]:
    """Return the values worth showing, in order."""
    return run.common_values


def diagnose(idata: Any, index: Any) -> Diagnosis:
    """Check how well an index has mixed.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample``, by any sampler.
    index : str or variable

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> print(cc.diagnose(idata, "m"))
    """
    run = IndexRun.read(idata, index)
    verdict, chains = Verdict(run), estimates_by_chain(run)
    slowest = verdict.quantities[:_N_SLOWEST]
    return Diagnosis(
        status=verdict.status,
        verdict=verdict.text,
        switches=pd.Series(run.switches, chains.index, name="switches"),
        transitions=transition_counts(run),
        chains=chains,
        r_hat=verdict.r_hat,
        weights=weight_table(run),
        still=standing_still(run),
        slowest=pd.DataFrame(
            [(quantity.ess, quantity.r_hat, quantity.time) for quantity in slowest],
            index=[quantity.name for quantity in slowest],
            columns=["ess", "r_hat", "time"],
        ),
    )
