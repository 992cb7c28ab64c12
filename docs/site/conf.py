"""Sphinx settings for `make docs`. The pages are README.md and docs/*.md, as they stand.

The table of contents is the README's table of pages, and the reference is `torchpt.__all__`.
Equations become MathML, so neither the build nor the site loads anything from the network.
"""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

import torchpt

project = html_title = "torchpt"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/site/reference.rst"]
exclude_patterns = [".*", "build", "runs"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

smartquotes = False
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_default_options["exclude-members"] = (  # what a Grid owes the engine as its basis
    "point_shape, point_volume, positions, to_modes, crystal_momenta, dispersion"
)
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False


def _complete(app, name, source):
    """Add the table of contents to the README, and the public names to the reference."""
    if name == root_doc:
        pages = re.findall(r"^\| \[.*?\]\((docs/[\w-]+)\.md\)", source[0], re.MULTILINE)
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *pages, "docs/site/reference", "```"])
    elif name == "docs/site/reference":
        public = {name: getattr(torchpt, name) for name in sorted(torchpt.__all__, key=str.lower)}
        for key, item in public.items():
            if not inspect.ismodule(item):
                kind = "class" if inspect.isclass(item) else "function"
                source[0] += f"\n.. auto{kind}:: torchpt.{key}\n"
        for key, item in public.items():
            if inspect.ismodule(item):
                source[0] += f"\n{key}\n{'-' * len(key)}\n\n{_plain(inspect.getdoc(item))}\n"
                source[0] += f"\n.. currentmodule:: torchpt.{key}\n"
                for member in item.__all__:
                    kind = "class" if inspect.isclass(getattr(item, member)) else "function"
                    source[0] += f"\n.. auto{kind}:: torchpt::{key}.{member}\n"


def _plain(text):
    """Bars and stars in a docstring are mathematics, not markup."""
    return re.sub(r"(`[^`]*`)|([|*])", lambda found: found[1] or "\\" + found[2], text)


def _docstring(app, what, name, item, options, lines):
    lines[:] = _plain("\n".join(lines)).split("\n")


def _mathml(translator, node):
    block = isinstance(node, nodes.math_block)
    latex = node.astext().replace("{aligned}", "{split}")  # which the converter knows it as
    markup = convert(latex, display="block" if block else "inline")
    for command in re.findall(r"\\[A-Za-z]+", markup):
        logging.getLogger(__name__).warning(f"{command} cannot be rendered", location=node)
    # Chromium ignores the attribute, and has its own names for the sides.
    markup = re.sub(r'<mtd columnalign="(\w+)"', r'\g<0> style="text-align: -webkit-\1"', markup)
    translator.body.append(f'<div class="math-wrapper"><p>{markup}</p></div>' if block else markup)
    raise nodes.SkipNode


def _front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("source-read", _complete)
    app.connect("autodoc-process-docstring", _docstring, priority=400)  # before napoleon's markup
    app.connect("build-finished", _front_page)
