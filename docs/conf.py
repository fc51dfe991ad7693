"""The manual as a site: `sphinx-build -W docs out/site`."""

import re
from typing import Any

from jaxvortex import __version__

project, release = "jaxvortex", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_heading_anchors, default_role = 3, "code"
autodoc_typehints, autodoc_preserve_defaults, autodoc_inherit_docstrings = "none", True, False
napoleon_use_ivar, add_module_names, toc_object_entries_show_parents = True, False, "hide"


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _keep_bars)


def _keep_bars(_app: Any, _kind: str, _name: str, _object: Any, _options: Any, lines: list[str]) -> None:
    """In docstrings, |a| is a length, and not a substitution."""
    lines[:] = [re.sub(r"\|", r"\\|", line) for line in lines]
