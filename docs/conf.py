"""Sphinx's settings. The site is built from the repository's root, so that a link works both there and on the site."""

import inspect
import shutil
from pathlib import Path

import elsurvey

project = "elsurvey"
release = elsurvey.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "docs/reference/*.rst", "notebooks/*.ipynb"]
templates_path = [str(Path(__file__).parent / "_templates")]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The notebooks are shown with their stored pictures. `python docs/check.py` runs them.
nb_execution_mode = "off"

smartquotes_action = "De"  # dashes and ellipses alone, since a quoted value must stay as it is typed
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_rtype = False
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"elsurvey {release}"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_show_copyright = False
html_copy_source = False

SIDEBAR = {
    "Start here": ["docs/tutorial", "docs/guide", "docs/migrating"],
    "Surveys": ["docs/designs", "docs/data", "docs/limits"],
    "Simulation": ["docs/studies", "docs/scale"],
    "Notebooks": ["notebooks/*"],
    "Evidence": ["docs/method", "docs/coverage", "docs/papers", "docs/performance"],
    "Reference": ["docs/api", "docs/glossary", "CHANGELOG"],
    "Developing": ["CONTRIBUTING", "docs/extending/*", "docs/architecture"],
}


def add_sidebar(app, page, source):
    """Add the site's contents to the README, where a reader of the repository would see them as clutter."""
    if page != root_doc:
        return
    for caption, pages in SIDEBAR.items():
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```\n"])


def hide_inner_constructors(app, kind, name, member, options, signature, result):
    """Show no arguments for a class of results, which users get back and never construct."""
    if kind == "class" and "\nParameters\n" not in inspect.getdoc(member):
        return "", None
    return signature, result


def add_front_page(app, error):
    """Copy the README's page to the name that a web server looks for."""
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_sidebar)
    app.connect("autodoc-process-signature", hide_inner_constructors)
    app.connect("build-finished", add_front_page)
