"""Every released import path, name, argument and statistic still works."""

import inspect
import json
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pymc as pm
import pytest

import pymc_cc as cc

API = json.loads((Path(__file__).parents[1] / "data" / "released_api.json").read_text())
# `None` now stands for the old default where that is cheap to reach.
NEW_DEFAULTS = {("pymc_cc:compare", "precision")}

COMMON = ["switched", "switch_rate", "moved"]
WEIGHTS = ["held_log_weight", "origin", "candidates"]
STATISTICS = {
    "alone": ["log_weight_0", "log_weight_1", *WEIGHTS],
    "beside another index": ["log_conditional_weight_0", "other_changed_other", *WEIGHTS],
    "large": ["renewed"],
}


def arguments_of(thing):
    function = thing.__init__ if inspect.isclass(thing) else thing
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


@pytest.mark.parametrize("path", API)
def test_names_and_arguments(path):
    thing = resolve_name(path)
    if API[path] is None:
        assert thing is not None
        return
    present = arguments_of(thing)
    for position, (name, kind, default) in enumerate(API[path]):
        (argument,) = [p for p in present if p.name == name]
        assert kind == "KEYWORD_ONLY" or (present[position], argument.kind.name) == (argument, kind)
        assert default in (None, repr(argument.default)) or (path, name) in NEW_DEFAULTS
    added = [p for p in present if p.name not in [name for name, _, _ in API[path]]]
    assert [p.name for p in added if p.default is p.empty] == []


@pytest.mark.parametrize("case", STATISTICS)
def test_statistics(case):
    with pm.Model():
        m = pm.Poisson("m", 2) if case == "large" else pm.Bernoulli("m", 0.5)
        shift = 0 if case == "alone" else pm.Bernoulli("other", 0.5)
        pm.Normal("y", m * pm.Normal("b") + shift, observed=1.0)
        (declared,) = cc.FrozenCCStep([m]).stats_dtypes
    for name in COMMON + STATISTICS[case]:
        whole = name in ("origin", "candidates")
        assert declared[f"cc_m_{name}"] == (np.int64 if whole else float)
