"""All that differs between PyTensor 2 and 3, and every private name of PyTensor's that we use.

An op that has moved again fails here, on import. One that only a single release line has becomes a
class without instances on the other.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import pytensor
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Variable

_MAJOR_VERSION = int(pytensor.__version__.partition(".")[0])


def _find(name: str, *modules: str, only_in: int | None = None) -> Any:
    """Import a name from the first of PyTensor's modules that has it."""
    for module in modules:
        try:
            return getattr(import_module(f"pytensor.{module}"), name)
        except (ImportError, AttributeError):
            continue
    if only_in is not None and only_in != _MAJOR_VERSION:
        return type(name, (), {})
    raise ImportError(
        f"pymc-cc cannot find {name} in PyTensor {pytensor.__version__}. Upgrade pymc-cc, or "
        "install an earlier PyMC."
    )


def _since_3(name: str, module: str) -> Any:
    """Import an op that a release of PyTensor 3 added. Before, its graph was written out."""
    try:
        return _find(name, module)
    except ImportError:
        if _MAJOR_VERSION > 3:
            raise
        return type(name, (), {})


Cholesky = _find("Cholesky", "tensor.linalg.decomposition.cholesky", "tensor.slinalg")
CholeskySolve = _find("CholeskySolve", "tensor.linalg.solvers.psd", "tensor.slinalg")
Solve = _find("Solve", "tensor.linalg.solvers.general", "tensor.slinalg")
SolveTriangular = _find("SolveTriangular", "tensor.linalg.solvers.triangular", "tensor.slinalg")
MatrixInverse = _find("MatrixInverse", "tensor.linalg.inverse", "tensor.nlinalg")
Det = _find("Det", "tensor.linalg.summary", "tensor.nlinalg")
SLogDet = _find("SLogDet", "tensor.linalg.summary", "tensor.nlinalg")
IfElse = _find("IfElse", "conditional.op", "ifelse")
AdvancedSubtensor1 = _find("AdvancedSubtensor1", "tensor.subtensor", only_in=2)
AdvancedIncSubtensor1 = _find("AdvancedIncSubtensor1", "tensor.subtensor", only_in=2)
SoftmaxGrad = _find("SoftmaxGrad", "tensor.special", only_in=2)
LogSumExp = _since_3("LogSumExp", "tensor.special")

_NoPythonOp = _find("_NoPythonOp", "graph.op")


def rewrite_names(stage: str) -> set[str]:
    """Name the rewrites in one of PyTensor's stages, or the stages themselves for ``""``."""
    return set((optdb[stage] if stage else optdb)._names)


def axis_is_an_input(node: Apply) -> bool:
    """Tell whether a ``Join`` or ``Split`` takes its axis as an input, as in PyTensor 2."""
    return not hasattr(node.op, "axis")


def index_layout(node: Apply, n_arguments: int) -> list[Any]:
    """Return an indexing op's entries: a slice for a slice, anything else for an argument."""
    # Without a list, each entry is an argument, and a slice is passed as an object.
    return list(getattr(node.op, "idx_list", None) or range(n_arguments))


def own_graph(op: Any) -> tuple[list[Variable], list[Variable]]:
    """Return the inputs and outputs of the graph inside a ``Scan`` or ``OpFromGraph``."""
    inner = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
    return list(inner.inputs), list(inner.outputs)


def own_implementation(node: Apply, storage: dict[Variable, list]) -> Callable[[], Any]:
    """Return PyTensor's own code for a node, which reads and writes the cells of ``storage``.

    A compiler is called only for an op that has no Python code.
    """
    computed = {x: [True] for x in storage}
    if type(node.op).perform is _NoPythonOp.perform:
        return node.op.make_thunk(node, storage, computed, [])
    with pytensor.config.change_flags(cxx=""):
        return node.op.make_thunk(node, storage, computed, [], impl="py")


def numba_code(function: Any) -> Any:
    """Return what a PyTensor function in Numba's mode runs, for other compiled code to call."""
    return function.vm.jit_fn
