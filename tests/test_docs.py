"""The README and the manual run, their links lead somewhere, and the API is described.

With SMSKEW_REDRAW=1, the figures that the pages draw replace those in docs/figures.
"""

import contextlib
import inspect
import os
import pkgutil
import re
from pathlib import Path

import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import smskew
from smskew.correlation import Correlation
from smskew.families import Family

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = {
    path: path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
}
FENCE = re.compile(r"^ *(`{3,}|~{3,})(.*?)\n(.*?)^ *\1$", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    found = FENCE.findall(PAGES[page])
    return [code for _, label, code in found if label == language]


def prose(page):
    return FENCE.sub("", PAGES[page])


def figures(page):
    return re.findall(r"!\[[^\]]*\]\(figures/(.+?)\)", prose(page))


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.mark.thorough
@each([page for page in PAGES if blocks(page, "python")])
def test_the_examples_run(page, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("Agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        short = "a short run" in block
        with pytest.warns(ConvergenceWarning) if short else contextlib.nullcontext():
            exec(compile(block, page.name, "exec"), names)
    pyplot.close("all")
    for name in figures(page):
        assert (tmp_path / name).exists(), f"The page's code does not draw {name}."
        if os.environ.get("SMSKEW_REDRAW"):
            with pytest.importorskip("PIL.Image").open(tmp_path / name) as image:
                image.convert("RGB").quantize().save(DOCS / "figures" / name)


@each(PAGES)
def test_no_python_escapes_under_another_fence(page):
    assert not re.search("```|~~~", prose(page))
    for _, label, code in FENCE.findall(PAGES[page]):
        assert label in ("python", "sh", "text", "r"), f"A block is marked {label!r}."
        looks_like_python = re.search(
            r"^(import |from \S+ import |print\()", code, re.M
        )
        assert label in ("python", "r") or not looks_like_python


def anchors(page):
    headings = re.findall(r"^#{1,3} (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


@each(PAGES)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        file, _, anchor = link.partition("#")
        target = Path(os.path.normpath(page.parent / file)) if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each([ROOT / "README.md", DOCS / "index.md"])
def test_every_page_is_listed(page):
    listed = set(re.findall(r"([\w-]+)\.md\)", PAGES[page]))
    assert {path.stem for path in DOCS.glob("*.md")} - {"index"} <= listed


def test_the_figures_are_small_and_shown():
    shown = {name for page in PAGES for name in figures(page)}
    for path in DOCS.glob("figures/*.png"):
        assert path.name in shown
        assert path.stat().st_size < 60_000


#: Each name on the API page, and whether users only receive it.
API = {
    name: section.startswith("Results")
    for section in PAGES[DOCS / "api.md"].split("\n## ")
    for name in re.findall(r"^\| `(smskew\.[\w.]+)`", section, re.MULTILINE)
}


def test_the_api_page_is_complete():
    public = {f"smskew.{name}" for name in smskew.__all__} - {"smskew.datasets"}
    public |= {f"smskew.datasets.{name}" for name in smskew.datasets.__all__}
    assert public <= set(API)


def members(owner):
    """The methods and properties that the API page shows, as docs/conf.py has it."""
    if not inspect.isclass(owner) or issubclass(owner, Correlation | Family):
        return
    for name in dir(owner):
        described = hasattr(inspect.getattr_static(owner, name), "__get__")
        if described and not name.startswith("_") and not hasattr(tuple, name):
            yield name, getattr(owner, name)


def documented_parameters(doc):
    sections = re.split(r"^(.+)\n-{3,}$", doc, flags=re.MULTILINE)
    text = dict(zip(sections[1::2], sections[2::2], strict=True)).get("Parameters", "")
    entries = re.findall(r"^[\w*][^:\n]*", text, re.MULTILINE)
    return sorted(name.strip(" *") for entry in entries for name in entry.split(","))


@pytest.mark.parametrize("name", API)
def test_docstrings_match_signatures(name):
    owner = pkgutil.resolve_name(name)
    assert owner.__doc__
    for label, item in [*[(name, owner)] * (not API[name]), *members(owner)]:
        doc = inspect.getdoc(item)
        assert doc, f"{label} has no docstring."
        if callable(item):
            taken = sorted(set(inspect.signature(item).parameters) - {"self"})
            assert documented_parameters(doc) == taken, label
