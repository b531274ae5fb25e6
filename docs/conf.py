"""Sphinx's settings for the manual. The README has the command that builds it."""

import sys
from pathlib import Path

import jlm

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "jlm"
release = jlm.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "front_page", "mathml", "reference"]
# No page may be named search.md or genindex.md: Sphinx overwrites those with its own, and does not warn.
exclude_patterns = ["_site"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# They would turn the quotes of option values, such as "auto", into ones that Python does not take.
smartquotes = False

autodoc_typehints = "none"
autodoc_docstring_signature = False
autosummary_generate = False
autosummary_filename_map: dict[str, str] = {}  # Filled by the extension `reference`.
add_function_parentheses = False
default_role = "py:obj"
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jlm {release}"
html_math_renderer = "mathml"
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_copyright = False
