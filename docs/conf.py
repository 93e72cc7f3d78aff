"""Settings of the manual, which `make docs` builds with Sphinx."""

from pathlib import Path

import mvee_gpu

project, release = "mvee-gpu", mvee_gpu.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
html_theme, html_title = "furo", f"mvee-gpu {release}"
html_show_copyright = False

default_role = "literal"
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_default_options = {"members": True, "exclude-members": "set_score_request"}
napoleon_use_ivar, napoleon_use_rtype = True, False

FROM_THE_ROOT = {
    "index": "README.md",
    "changelog": "CHANGELOG.md",
    "contributing": "CONTRIBUTING.md",
}


def _show_the_root_page(app, name, source):
    """Put a page of the repository's root in place of the line that links to it."""
    if name in FROM_THE_ROOT:
        text = (Path(__file__).parents[1] / FROM_THE_ROOT[name]).read_text(encoding="utf-8")
        for page, original in FROM_THE_ROOT.items():
            text = text.replace(f"]({original}", f"]({page}.md")
        source[0] = text.replace("](docs/", "](") + source[0].partition("\n")[2]


def setup(app):
    app.connect("source-read", _show_the_root_page)
