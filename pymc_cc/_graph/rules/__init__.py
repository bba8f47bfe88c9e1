"""NumPy versions of PyTensor's ops, for arrays with a leading batch axis.

Each module enters its rules in `registry.RULES` when it is imported. No rule writes to an argument.
"""

from importlib import import_module

for _family in ("draws", "elemwise", "indexing", "linalg", "reductions", "shaping", "sparse"):
    import_module(f"{__name__}.{_family}")
