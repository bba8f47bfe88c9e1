import gc
import logging
import os

# Tests run in parallel, and forking a process that has BLAS threads draws a warning.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest

# Graphs are many small objects, and collecting them as often as usual takes a tenth of the time.
gc.set_threshold(50_000, 20, 100)


@pytest.fixture
def pymc_log(caplog):
    caplog.set_level(logging.INFO, logger="pymc")
    return caplog


@pytest.fixture(autouse=True)
def dropped_errors(monkeypatch):
    """A user gets an estimate even if a fitter fails. Here that is a fault, unless it is taken."""
    from pymc_cc._display import logger

    errors, log = [], logger.info

    def info(message, *arguments):
        errors.extend(arguments[-1:] if "failed and was dropped" in message else [])
        log(message, *arguments)

    monkeypatch.setattr(logger, "info", info)
    yield errors
    if errors:
        raise errors[0]
