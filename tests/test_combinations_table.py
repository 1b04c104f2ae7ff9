"""The manual's table of what combines with what is true, for every pairing in a row.

tests/pairs/ checks the results of the models that are accepted.
"""

import re
from pathlib import Path

import pytest
from feature_pairs import SAHU, build, study

import smskew
from smskew import ml
from smskew.families import FAMILY_NAMES

HEAVY, LIGHT = ["t", "slash", "contaminated-normal"], ["normal", "skew-normal"]
#: For each row of the table, its pairings of effects and errors.
PAIRINGS = {
    "Shared tails": [(name, None) for name in FAMILY_NAMES],
    "A tail on one part": [
        *((effects, errors) for effects in LIGHT for errors in HEAVY),
        *((skew + tail, "normal") for skew in ("", "skew-") for tail in HEAVY),
    ],
    "Unlike tails, such as t with slash": [
        (effects, errors) for effects in HEAVY for errors in HEAVY if effects != errors
    ],
    "Skew-normal errors": [(effects, "skew-normal") for effects in LIGHT],
    "Skewed, heavy-tailed errors": [
        (e, f"skew-{tail}") for e in LIGHT for tail in HEAVY
    ],
    "Sahu errors": [(effects, SAHU) for effects in LIGHT],
    "Independent t errors": [(effects, "independent-t") for effects in LIGHT],
    "Sahu effects": [(SAHU, "normal")],
    "Dirichlet process": [(smskew.DirichletProcess(), e) for e in (None, "t")],
}
#: For each column of the table, its features.
COLUMNS = [
    [{"correlation": "AR"}],
    [{"effects": "no effect"}],
    [{"inner": "eyes"}],
    [{"outer": "sites"}, {"outer": "raters"}],
    [{"censoring": "limit"}, {"censoring": "interval"}],
]
DATA = study(12)


def cells():
    page = (Path(__file__).parents[1] / "docs/which.md").read_text("utf-8")
    section = page.split("## What combines with what")[1].split("\n## ")[0]
    for line in re.findall(r"^\| (.*) \|$", section, re.MULTILINE)[1:]:
        family, *said = line.split(" | ")
        for column, text in enumerate(said):
            yield family, column, re.split("[,;]", text)[0]


def what_takes(features, effects, errors):
    """Return "both", "`sample()`" or "no", as the table would say it."""
    try:
        model = build(features, DATA, re_family=effects, error_family=errors)
    except ValueError:
        return "no"
    try:
        ml.Settings().check(model._problem)
    except ValueError as error:
        return "`sample()`" if "Use sample()" in str(error) else "no"
    return "both"


@pytest.mark.parametrize(("family", "column", "said"), list(cells()))
def test_a_cell(family, column, said):
    pairings = PAIRINGS[family]
    if column == 1 and said != "no":  # Without effects, only the errors have a shape.
        symmetric = ["normal", *HEAVY] if family == "Shared tails" else ["normal"]
        pairings = [pair for pair in pairings if pair[0] in symmetric]
    found = {what_takes(each, *pair) for each in COLUMNS[column] for pair in pairings}
    assert found == {said}
