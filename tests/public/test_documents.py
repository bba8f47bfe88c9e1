"""The code in the README, the manual and the examples runs."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pymc as pm
import pytest
from harness import assert_posterior, run
from models import normalise
from nbclient import NotebookClient

import pymc_cc as cc

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


RUN = [
    "tutorial",
    "steps",
    "pseudo-priors",
    "from-bugs",
    "hierarchical",
    "from-a-fit",
    "many-models",
    "priors",
    "latent",
    "selection",
]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::DeprecationWarning:bambi")
# PyMC asks ArviZ for the R-hat of indicators that never change.
@pytest.mark.filterwarnings("ignore:invalid value encountered in scalar divide:RuntimeWarning")
@pytest.mark.parametrize("page", RUN)
def test_pages(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.close("all")
    namespace = {}
    exec("\n".join(blocks(ROOT / "docs" / f"{page}.md")), namespace)
    assert namespace.keys() & {"idata", "comparison", "step"}
    assert "idata" not in namespace or cc.diagnose(namespace["idata"], "m").ok
    assert "comparison" not in namespace or not namespace["comparison"].table.attrs["problems"]
    for number in plt.get_fignums() if os.environ.get("SAVE_FIGURES") else []:
        plt.figure(number).savefig(ROOT / "docs" / "figures" / f"{page}_{number}.png", dpi=80)
    plt.close("all")


def test_the_new_kind_of_index_in_the_contributors_page(monkeypatch):
    namespace = {}
    exec(*blocks(ROOT / "docs" / "contributing.md"), namespace)
    monkeypatch.setattr("pymc_cc._sampler.plan.KINDS", [namespace["PlainScalar"]])
    with pm.Model() as model:
        pm.Normal("y", pm.Categorical("m", [0.2, 0.3, 0.5]), observed=1.0)
    step = cc.FrozenCCStep(["m"], model=model)
    assert step.strategy == "plain"
    assert_posterior(run(step, model), normalise(np.log([0.2, 0.3, 0.5]) - [0.5, 0, 0.5]))


def test_chains_on_a_dask_cluster(tmp_path):
    (script := tmp_path / "cluster.py").write_text(*blocks(ROOT / "docs" / "cluster.md"))
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, cwd=tmp_path, check=False
    )
    assert done.returncode == 0, done.stderr
    assert "mixes well" in done.stdout


@pytest.mark.long
def test_the_readme_in_a_notebook(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    cells = [*blocks(ROOT / "README.md"), 'cc.diagnose(idata, "m")']
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert "mixes well" in notebook.cells[-1].outputs[0].data["text/plain"]


@pytest.mark.long
@pytest.mark.parametrize("name", ["quickstart", "variable_selection", "mixture", "paper"])
def test_examples(name, tmp_path, monkeypatch, capsys, pymc_log):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "--iterations", "3000"])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    plt.close("all")
    assert ("quadrature: 0.315" if name == "paper" else "mixes well") in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    listed = (ROOT / "docs" / "api.md").read_text()
    assert [
        name for name in cc.__all__ if f"`{name}" not in listed or not getattr(cc, name).__doc__
    ] == []
