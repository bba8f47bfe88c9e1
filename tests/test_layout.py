"""Imports run one way, down the table of layers in the contributors' page."""

import re
from fnmatch import fnmatch
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_imports_follow_the_layers():
    rows = re.findall(
        r"^\| \w+ \| (`.*?) \|", (ROOT / "docs" / "contributing.md").read_text(), re.MULTILINE
    )
    layers = [re.findall(r"`(.*?)`", row) for row in rows]
    imports = {
        path.stem: set(re.findall(r"from pymc_cc\.(\w+) import", path.read_text()))
        for path in (ROOT / "pymc_cc").glob("*.py")
        if path.stem != "__init__"
    }
    depth = {
        module: next(i for i, layer in enumerate(layers) if any(fnmatch(module, x) for x in layer))
        for module in imports
    }
    assert [(a, b) for a, used in imports.items() for b in used if depth[b] > depth[a]] == []
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)
