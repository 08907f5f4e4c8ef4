from smkem import __version__

project = "smkem"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
# As a plain list: attributes of one name in several classes would make ambiguous links.
napoleon_custom_sections = [("Attributes", "params_style")]
