"""The cache of compiled code: used if it can be, never stale, and never needed."""

import importlib
import sys

import numba
import pytest

CALLER = """
from callee import number
from pymc_cc._numerics.numba_cache import compiled

@compiled
def answer():
    return number()
"""
CALLEE = """
from numba import njit

@njit
def number():
    return {}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Return a function that writes a version of two modules, and imports it as if anew."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "caller.py").write_text(CALLER)

    def version(number):
        (tmp_path / "callee.py").write_text(CALLEE.format(number))
        importlib.import_module("pymc_cc._numerics.numba_cache")._digest.cache_clear()
        for name in ("caller", "callee"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        importlib.invalidate_caches()
        return importlib.import_module("caller").answer

    return version


def test_the_cache_serves_until_a_callee_changes(install):
    assert install(1)() == 1
    again = install(1)
    assert again() == 1 and again.stats.cache_hits
    assert install(2)() == 2


def test_no_folder_can_be_written(install, tmp_path, monkeypatch):
    # Root may write anywhere, so files stand where the folders would go.
    (tmp_path / "__pycache__").touch()
    for name in ("XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(tmp_path / "caller.py" / "cache"))
    answer = install(3)
    assert answer() == 3 and answer.stats.cache_path is None
