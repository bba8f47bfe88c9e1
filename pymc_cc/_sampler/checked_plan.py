"""Make a plan, run the logp check near the posterior, and make it again if it fails."""

from typing import Any

import numpy as np

from pymc_cc._model import LogpCheck, ModelGraph, check_index_matters
from pymc_cc._numerics import Array
from pymc_cc._sampler.chain import Chain
from pymc_cc._sampler.options import Options
from pymc_cc._sampler.plan import Plan, make_plan


def _first_state(plan: Plan) -> list[tuple[Array, Array]]:
    """Make one tuning transition, which takes a chain to a typical place."""
    chain, graph = Chain(plan), plan.graph
    point = {p.value.name: p.initial for p in graph.parameters.values()}
    try:
        chain.transition(point, np.random.default_rng(0), tune=True)
    except ValueError:
        return []  # The default start is impossible, and the user's initvals may mend that.
    return [(chain.state.m, chain.state.z)]


def _passes(plan: Plan, check: LogpCheck) -> bool:
    target = plan.target
    states = plan.move.typical_states(np.random.default_rng(0)) or _first_state(plan)
    z = states[0][1] if states else target.space.initial
    results = [check.check_usage(target, plan.settings, z), check.check_states(target, states)]
    return all(results)


def checked_plan(model: Any, options: Options) -> Plan:
    """Return a plan that passes. The loop ends, since each failure drops a shortcut for good."""
    graph = ModelGraph(model)
    check = LogpCheck(graph)
    check.check_the_start()
    while not _passes(plan := make_plan(graph, options), check):
        continue
    check_index_matters(graph, plan.target.index)
    return plan
