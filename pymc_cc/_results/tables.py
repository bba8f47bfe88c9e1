"""The tables that a diagnosis shows beside its verdict."""

import numpy as np
import pandas as pd

from pymc_cc._numerics import Array, column_chunks
from pymc_cc._results.run import IndexRun
from pymc_cc._results.step_checks import MIN_MOVE_RATE, weight_qualities


def _count_moves(before: Array, after: Array, values: list[int]) -> Array:
    counts = np.zeros((len(values), len(values)), int)
    changed = before != after
    departures, arrivals = before[changed], after[changed]
    for row, value in enumerate(values):
        destinations = arrivals[departures == value]
        counts[row] = [np.count_nonzero(destinations == other) for other in values]
        counts[row, row] = np.count_nonzero(before == value) - len(destinations)
    return counts


def transition_counts(run: IndexRun) -> pd.DataFrame:
    """Count the moves between the common values."""
    values = run.common_values
    if run.record:
        # The step recorded where each draw came from, so thinning does not blur this.
        origins = np.array(run.values)[run.record.origin]
        counts = _count_moves(origins, run.draws[..., 0], values)
    else:
        counts = np.zeros((len(values), len(values)), int)
        for elements in run.chunks():
            counts += _count_moves(run.draws[:, :-1, elements], run.draws[:, 1:, elements], values)
    labels = run.labels_of(values)
    return pd.DataFrame(counts, pd.Index(labels, name="from"), pd.Index(labels, name="to"))


def estimates_by_chain(run: IndexRun) -> pd.DataFrame:
    """Return each chain's probability of each value of a scalar, or its mean of each element."""
    chains = pd.Index(run.posterior["chain"].values, name="chain")
    if run.is_scalar:
        means = np.concatenate([run.probabilities(value).mean(1) for value in run.values], -1)
        return pd.DataFrame(means, chains, pd.Index(run.labels_of(run.values), name=run.name))
    if run.is_indicator:
        parts = [run.probabilities(1, elements).mean(1, dtype=float) for elements in run.chunks()]
        return pd.DataFrame(np.concatenate(parts, -1).clip(0, 1), chains, run.element_labels)
    return pd.DataFrame(run.draws.mean(1), chains, run.element_labels)


def weight_table(run: IndexRun) -> pd.DataFrame:
    """Describe each value's weights; the table is empty if none were recorded."""
    qualities = weight_qualities(run.record) if run.record else []
    return pd.DataFrame(
        [(quality.share, quality.pareto_k) for quality in qualities],
        pd.Index(run.labels_of(run.values) if qualities else [], name=run.name),
        ["effective_share", "pareto_k"],
    )


def _stands_still(draws: Array) -> bool:
    for elements in column_chunks(draws.shape[0] * draws.shape[1], draws.shape[2]):
        move_rates = (draws[:, 1:, elements] != draws[:, :-1, elements]).mean((0, 1))
        if move_rates.max() >= MIN_MOVE_RATE:
            return False
    return True


def standing_still(run: IndexRun) -> list[str]:
    """List the continuous variables of which no element changes often."""
    return [
        name
        for name, x in run.continuous.items()
        if x.shape[1] > 1 and _stands_still(x.values.reshape(*x.shape[:2], -1))
    ]
