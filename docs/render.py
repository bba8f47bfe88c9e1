"""Run the manual's code, and save what it draws. No arguments means all of it.

./run python docs/render.py [name ...]

A script of the gallery is written out as a page, with its output. Other pages get new figures.
"""

import functools
import io
import re
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

DOCS = Path(__file__).parent
EXAMPLES = DOCS.parent / "examples"
GALLERY = ["samplers", "multilevel", "factorial", "classes", "variable_selection", "occupancy"]
ILLUSTRATED = ["tutorial", "many-models", "reporting", "diagnostics"]
CONTINUES = {"reporting": "compare", "from-a-fit": "compare", "diagnostics": "tutorial"}
LINE_WIDTH = 84  # characters of output that fit in the site's column at its usual width


def code_in(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_page(name: str, namespace: dict) -> None:
    for block in code_in(DOCS / f"{name}.md"):
        exec(block, namespace)


def page_of(name: str) -> Path:
    return DOCS / f"example-{name.replace('_', '-')}.md"


def cells_of(name: str) -> list[tuple[bool, str]]:
    """Split a script at its ``# %%`` lines. Each cell is prose (True) or code."""
    script = (EXAMPLES / f"{name}.py").read_text()
    parts = re.split(r"^# %%(.*)\n", script, flags=re.MULTILINE)[1:]
    cells = []
    for label, body in zip(parts[::2], parts[1::2]):
        is_prose = "[markdown]" in label
        text = re.sub(r"^# ?", "", body, flags=re.MULTILINE) if is_prose else body
        cells.append((is_prose, text.strip().replace("](../docs/", "](")))
    return cells


def output_of(code: str, namespace: dict) -> str:
    printed = io.StringIO()
    # Only the script's own printing is kept, not the progress bars.
    namespace["print"] = functools.partial(print, file=printed)
    with pd.option_context("display.width", LINE_WIDTH, "display.max_columns", None):
        exec(code, namespace)
    lines = [line.rstrip() for line in printed.getvalue().splitlines()]
    return "\n".join(textwrap.fill(line, LINE_WIDTH) for line in lines).strip("\n")


def save_small(figure: plt.Figure, path: Path) -> None:
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=110, bbox_inches="tight")
    image = Image.open(buffer).convert("RGB")
    image.quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def render_example(name: str) -> None:
    namespace, parts, n_figures = {}, [], 0
    for is_prose, text in cells_of(name):
        if is_prose:
            parts.append(text)
            continue
        parts.append(f"```python\n{text}\n```")
        if output := output_of(text, namespace):
            parts.append(f"```text\n{output}\n```")
        for figure in map(plt.figure, plt.get_fignums()):
            n_figures += 1
            path = f"figures/{name}_{n_figures}.png"
            save_small(figure, DOCS / path)
            heading = re.findall(r"^#+ (.*)", "\n".join(parts), flags=re.MULTILINE)[-1]
            parts.append(f"![Figure {n_figures}. {heading}]({path})")
        plt.close("all")
    parts.append(
        f"This page is the output of [{name}.py](../examples/{name}.py), "
        "which Jupytext and most editors open as a notebook."
    )
    page_of(name).write_text("\n\n".join(parts) + "\n")


def redraw_page(name: str) -> None:
    namespace = {}
    if name in CONTINUES:
        run_page(CONTINUES[name], namespace)
        plt.close("all")
    run_page(name, namespace)
    for number in plt.get_fignums():
        save_small(plt.figure(number), DOCS / "figures" / f"{name}_{number}.png")
    plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for name in sys.argv[1:] or GALLERY + ILLUSTRATED:
        if name in GALLERY:
            render_example(name)
        else:
            redraw_page(name)
