import re

from smkem import __version__

project = "smkem"
release = __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "jupyter_execute"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
# As a plain list: attributes of one name in several classes would make ambiguous links.
napoleon_custom_sections = [("Attributes", "params_style")]
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
# The pages say in words which warnings a fit gives.
nb_output_stderr = "remove"

_NOTEBOOK = """---
file_format: mystnb
kernelspec: {name: python3, display_name: Python}
---
```{code-cell} ipython3
:tags: [remove-cell]
%matplotlib inline
import matplotlib.pyplot, pandas
matplotlib.pyplot.ioff()  # or a figure that a cell returns would show twice
pandas.set_option("display.precision", 3, "display.max_colwidth", 120)
```
"""


def _run_python_blocks(app, page, source):
    """The pages stay plain Markdown, and become notebooks when the manual is built."""
    text, blocks = re.subn(r"^```python$", "```{code-cell} ipython3", source[0], flags=re.MULTILINE)
    if blocks:
        source[0] = _NOTEBOOK + text


def setup(app):
    app.connect("source-read", _run_python_blocks)
