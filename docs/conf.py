"""Sphinx settings.

The pages are plain Markdown, so that they read well unbuilt. What only Sphinx
understands is added here: the contents from the lists in index.md, and a reference
page for each name in the tables of api.md.
"""

import inspect
import pkgutil
import re
from pathlib import Path

import smskew
from smskew.correlation import Correlation
from smskew.families import Family

project = "smskew"
author = "the smskew developers"
release = smskew.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
default_role = "literal"
toc_object_entries_show_parents = "hide"

html_title = f"smskew {release}"
html_show_copyright = False
html_theme_options = {"page_width": "1150px", "body_max_width": "none"}

DOCS = Path(__file__).parent
API_NAME = re.compile(r"^\| `(smskew\.[\w.]+)`", re.MULTILINE)


def reference(name, received):
    """The page of one public object."""
    target = pkgutil.resolve_name(name)
    module, short = name.rsplit(".", 1)
    lines = [short, "=" * len(short), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(target):
        lines += [f".. autofunction:: {short}"]
    else:
        lines += [f".. autoclass:: {short}{'()' * received}"]
        # A component's methods are for the estimators, not for users.
        if not issubclass(target, Correlation | Family | Warning):
            lines += ["   :members:", "   :inherited-members: tuple"]
    return "\n".join(lines) + "\n"


def write_references(app):
    folder = DOCS / "generated"
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.rst"):
        stale.unlink()
    for section in (DOCS / "api.md").read_text("utf-8").split("\n## "):
        for name in API_NAME.findall(section):
            page = reference(name, received=section.startswith("Results"))
            (folder / f"{name}.rst").write_text(page, "utf-8")


def toctree(pages, caption=""):
    options = [":hidden:", *[f":caption: {caption}"] * bool(caption)]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def add_contents(app, page, source):
    (text,) = source
    if page == "index":
        for section in text.split("\n## ")[1:]:
            pages = re.findall(r"\]\(([\w-]+)\.md\)", section)
            source[0] += toctree(pages, caption=section.splitlines()[0])
    elif page == "api":
        source[0] = API_NAME.sub(r"| {py:obj}`~\1`", text)
        source[0] += toctree(f"generated/{name}" for name in API_NAME.findall(text))


def setup(app):
    app.connect("builder-inited", write_references)
    app.connect("source-read", add_contents)
