"""The README and the manual run, their links lead somewhere, and the API is described.

With SMSKEW_REDRAW=1, what the pages print and draw replaces what they show.
"""

import contextlib
import inspect
import os
import pkgutil
import re
from decimal import Decimal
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
    return re.findall(r"!\[[^\]]*\]\((?:docs/)?figures/(.+?)\)", prose(page))


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


#: A block of code, and the block that shows what it prints, if one follows at once.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```$)?", re.S | re.M)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")


def says_the_same(printed, shown):
    """But for spacing, and for the last digit or 0.1%, which other machines round."""
    words = [NUMBER.sub("#", text).split() for text in (printed, shown)]
    pairs = zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True)
    return words[0] == words[1] and all(
        float(a) == pytest.approx(float(b), rel=1e-3, abs=last_digit(b))
        for a, b in pairs
    )


def last_digit(number):
    return 1.01 * 10.0 ** Decimal(number).as_tuple().exponent if "." in number else 0


def test_a_stale_output_is_noticed():
    assert says_the_same("t  0.1851  312", "t 0.1852 312")
    for stale in "t 0.1858 312", "t 0.1851 313", "z 0.1851 312", "t 0.1851":
        assert not says_the_same("t  0.1851  312", stale)


@pytest.mark.thorough
@each([page for page in PAGES if blocks(page, "python")])
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib").use("Agg")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    names, redraw = {}, os.environ.get("SMSKEW_REDRAW")
    assert len(EXAMPLE.findall(PAGES[page])) == len(blocks(page, "python"))

    def run(example):
        code, shown = example.groups()
        short = "a short run" in code
        with pytest.warns(ConvergenceWarning) if short else contextlib.nullcontext():
            exec(compile(code, page.name, "exec"), names)
        printed = re.sub(" +$", "", capsys.readouterr().out, flags=re.M)
        if shown is None:
            return example[0]
        assert redraw or says_the_same(printed, shown), printed
        return f"```python\n{code}```\n\n```text\n{printed}```"

    fresh = EXAMPLE.sub(run, PAGES[page])
    pyplot.close("all")
    if redraw:
        page.write_text(fresh, "utf-8")
    for name in figures(page) if page.parent == DOCS else ():
        assert (tmp_path / name).exists(), f"The page's code does not draw {name}."
        if redraw:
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


def test_every_page_is_listed():
    listed = set(re.findall(r"([\w-]+)\.md\)", PAGES[DOCS / "index.md"]))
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
    if not inspect.isclass(owner) or issubclass(owner, Correlation | Family | Warning):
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
