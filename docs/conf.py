"""Sphinx settings. Both the doctest builder and the plots execute their examples."""

import doctest

import statsmodels_elliptical

project = "statsmodels_elliptical"
author = "the statsmodels_elliptical developers"
copyright = f"2026, {author}"
release = statsmodels_elliptical.__version__

extensions = [
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["compact.css"]

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False

doctest_default_flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
doctest_global_setup = """
import warnings
import numpy as np
import pandas as pd
import statsmodels_elliptical as sme
pd.set_option("display.width", 100, "display.max_columns", 20)
warnings.filterwarnings("error", module="<doctest|__main__|builtins")
"""

plot_formats = [("png", 110)]
plot_html_show_formats = plot_html_show_source_link = False
plot_include_source = True
