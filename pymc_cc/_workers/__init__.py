"""Calls made in other processes, as if they were made in the user's own."""

from pymc_cc._workers.black_boxes import spread_calls
from pymc_cc._workers.pool import Pool, check_workers
from pymc_cc._workers.processes import cores_by_default, start_method

__all__ = ["Pool", "check_workers", "cores_by_default", "spread_calls", "start_method"]
