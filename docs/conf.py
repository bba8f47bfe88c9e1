"""Sphinx's settings for the site that ``./run docs`` builds. The build runs no model."""

import inspect
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.addnodes import pending_xref
from sphinx.util.inspect import stringify_signature

import pymc_cc

project = "pymc-cc"
author = "The pymc-cc developers"
copyright = "2026, the pymc-cc developers"
release = pymc_cc.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"pymc-cc {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
copybutton_exclude = ".gp"


def write_api_pages(app):
    """Give each public name a page that shows its docstring."""
    folder = Path(app.srcdir, "generated")
    folder.mkdir(exist_ok=True)
    for name in pymc_cc.__all__:
        is_class = isinstance(getattr(pymc_cc, name), type)
        directive = f"autoclass:: {name}\n   :members:" if is_class else f"autofunction:: {name}"
        page = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: pymc_cc\n\n.. {directive}\n"
        # Some names differ only in case, which not every file system tells apart.
        file_name = f"{name}-class.rst" if is_class else f"{name}.rst"
        (folder / file_name).write_text(page)


def signature_of_step(app, what, name, step, options, signature, returns):
    """Show a step's own arguments, which PyMC's ``__new__(*args, **kwargs)`` hides."""
    if what != "class" or not name.endswith("Step"):
        return None
    _self, *parameters = inspect.signature(step.__init__).parameters.values()
    return stringify_signature(inspect.Signature(parameters), show_annotation=False), None


def link_public_names(app, doctree):
    """Make code such as ``cc.compare(models)`` a link to the function's page."""
    for code in list(doctree.findall(nodes.literal)):
        name = re.match(r"(cc\.)?(\w*)", code.astext())[2]
        is_linked = isinstance(code.parent, pending_xref | nodes.reference | nodes.title)
        if name in pymc_cc.__all__ and not is_linked:
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"pymc_cc.{name}"}
            code.replace_self(pending_xref("", code.deepcopy(), **target))


def write_mathml(writer, node):
    """Write a formula as MathML, which browsers draw with no script and no network."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    writer.body.append(f'<span class="formula {display}">{mathml}</span>')
    raise nodes.SkipNode


def setup(app):
    app.connect("builder-inited", write_api_pages)
    app.connect("autodoc-process-signature", signature_of_step)
    app.connect("doctree-read", link_public_names)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
