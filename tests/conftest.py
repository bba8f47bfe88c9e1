import logging
import os

# Tests run in parallel, and forking a process that has BLAS threads draws a warning.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest


@pytest.fixture
def pymc_log(caplog):
    caplog.set_level(logging.INFO, logger="pymc")
    return caplog
