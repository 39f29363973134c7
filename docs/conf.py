"""Sphinx's settings. The sources are the project's own pages, where they lie."""

project = "gpytorch-jump"
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "docs/*.rst", "tutorials/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxcontrib.katex"]
nitpicky = True
# Other libraries' inventories would need the network, and `TimeAxis` is internal.
nitpick_ignore_regex = [("py:class", r"(torch|collections)\..*|.*\.TimeAxis")]

default_role = "any"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The tests run the notebooks, which are kept with their outputs.
nb_execution_mode = "off"

# MathML needs no fonts or styles from the network.
katex_options = 'output: "mathml",'
katex_css_path = "katex-math.css"

html_theme = "furo"
html_title = project
html_show_copyright = False
