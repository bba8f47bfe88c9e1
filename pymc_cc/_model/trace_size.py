"""Warn before sampling of a trace that would not fit in memory."""

import os
from pathlib import Path

from pymc_cc._display import warn
from pymc_cc._model.posterior.index import Index
from pymc_cc._model.reading.graph import ModelGraph

_USUAL_DRAWS = 4 * 2000  # pm.sample's defaults; it holds the tuning draws too
_COPIES = 1.5  # the kept half is copied when the chains are joined
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def _memory() -> float:
    """Return the bytes that this process may use, as far as the system tells."""
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        installed = 16 * 10**9  # Windows has no sysconf; this is a usual laptop
    try:
        return min(installed, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return installed


def check_trace_fits(graph: ModelGraph, index: Index, statistics_bytes: int) -> None:
    """Warn if a run of the default length would take more than half of the memory."""
    statistics_bytes += index.size  # the tags
    by_name = {name: p.initial.nbytes for name, p in graph.parameters.items()}
    everything = sum(by_name.values()) + statistics_bytes
    least = sum(by_name[name] for name in index.names) + statistics_bytes
    needed, memory = _COPIES * _USUAL_DRAWS * everything, _memory()
    if needed > memory / 2:
        warn(
            f"The trace takes {everything / 1e6:.2g} MB a draw, and more for any Deterministic. "
            f"Four chains of 1,000 tuning and 1,000 kept draws would need {needed / 1e9:.3g} GB, "
            f"and this machine has {memory / 1e9:.3g} GB. To record only the indicators and their "
            f"probabilities, at {least / 1e6:.2g} MB a draw, pass var_names={index.names} to "
            "pm.sample. Fewer draws or chains also help.",
            UserWarning,
        )
