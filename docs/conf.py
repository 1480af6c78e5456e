"""Settings for `make docs`, which builds the manual and the docstrings into one site."""

from importlib.metadata import version as installed_version

project = "rbdo-mdao"
release = installed_version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3

napoleon_google_docstring = False
napoleon_use_rtype = False
# A record's fields are then a list, and no second description of its members.
napoleon_use_ivar = True
autodoc_member_order = "bysource"
# Or each component would repeat what OpenMDAO says of `setup` and `compute`.
autodoc_inherit_docstrings = False
# The docstrings give the types in words.
autodoc_typehints = "none"
default_role = "literal"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
