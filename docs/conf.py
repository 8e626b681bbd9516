"""Settings of the manual's site. `make site` builds it."""

import re
from collections.abc import Callable
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import spatialpyro

project = html_title = "spatialpyro"
release = spatialpyro.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True


def mathml(display: str) -> tuple[Callable[..., None], None]:
    """Browsers draw MathML themselves, so the site needs no script and no network."""

    def visit(writer: Any, node: nodes.Node) -> None:
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def escape_mathematics(app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]) -> None:
    """Docstrings write |λ| and y*, which reStructuredText would take for markup."""
    is_example = False
    for number, line in enumerate(lines):
        is_example = line.lstrip().startswith(">>>") or (is_example and bool(line.strip()))
        if not is_example:
            parts = re.split(r"(``.*?``|`.*?`)", line)
            parts[::2] = [re.sub(r"(?<!\\)([|*]|_(?=\W|$))", r"\\\1", part) for part in parts[::2]]
            lines[number] = "".join(parts)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
    app.connect("autodoc-process-docstring", escape_mathematics, priority=100)
