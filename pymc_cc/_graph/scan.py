"""Run a ``Scan`` on a whole batch: the Python loop is over its steps, not over the rows."""

from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Apply

from pymc_cc._graph.ops import op_name
from pymc_cc._graph.rewriting import inner_graph, simplify
from pymc_cc._numerics import Array


def _taps(node: Apply) -> list[tuple[int, ...]]:
    return [*node.op.info.mit_sot_in_slices, *node.op.info.sit_sot_in_slices]


def is_plain_scan(node: Apply) -> bool:
    """Tell whether a node is a loop of fixed length over sequences and recurrences alone."""
    if op_name(node) != "Scan":
        return False
    info = node.op.info
    n_plain_inputs = 1 + info.n_seqs + len(_taps(node)) + info.n_nit_sot + info.n_non_seqs
    return not info.as_while and len(node.inputs) == n_plain_inputs


def scan_rule(node: Apply, link: Callable) -> Callable:
    """Return the batched version of a plain scan. ``link`` turns its body into a function."""
    inner_inputs, inner_outputs = inner_graph(node.op)
    # Unless it is stabilised, a loop such as the forward algorithm underflows on long data.
    info, taps, body = node.op.info, _taps(node), link(inner_inputs, simplify(inner_outputs))

    def run(n_steps: Array, *inputs: Array) -> Array | list[Array]:
        sequences, buffers = inputs[: info.n_seqs], inputs[info.n_seqs : info.n_seqs + len(taps)]
        fixed = inputs[len(inputs) - info.n_non_seqs :]
        histories = [list(x.swapaxes(0, 1)[: -min(lags)]) for x, lags in zip(buffers, taps)]
        histories += [[] for _ in range(info.n_nit_sot)]
        for step in range(int(n_steps[0])):
            past = [history[lag] for history, lags in zip(histories, taps) for lag in lags]
            for history, value in zip(
                histories, body(*(x[:, step] for x in sequences), *past, *fixed)
            ):
                history.append(value)
        outputs = [np.stack(np.broadcast_arrays(*history), 1) for history in histories]
        return outputs if len(outputs) > 1 else outputs[0]

    return run
