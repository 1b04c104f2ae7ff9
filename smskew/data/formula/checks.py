"""Refuse data that cannot be fitted, naming the cause."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smskew.data.design import Names, Rows
from smskew.data.formula.columns import Column, Mask, as_text, awkward_cells, factorize
from smskew.data.formula.groups import retyped_pair, warn_of_spaces
from smskew.data.formula.matrix import Array, Coding, check_distinct
from smskew.data.formula.rank import find_dependence
from smskew.numerics.messages import MissingValuesError, count_rows, listing, warn

_NEARLY_A_NUMBER = re.compile(r"[\s<>=~$+-]*[.,]?\d[\d.,\s]*([eE][-+]?\d+)?%?\s*")
#: Text with up to this many distinct numerals is taken to be meant as labels.
_FEW_LEVELS = 12
RECORD_THE_LIMIT = (
    "For a response beyond a limit, record the limit itself, flag its row by "
    "left_censored= or right_censored="
)


def drops_missing(missing: str) -> bool:
    """Return whether the ``missing`` argument asks for incomplete rows to be dropped.

    MixedLM's "none" counts as "raise", since missing values would only fail later.
    """
    if missing not in ("drop", "raise", "none"):
        raise ValueError(f"missing must be 'drop', 'raise' or 'none', not {missing!r}.")
    return missing == "drop"


def check_missing(masks: Mapping[str, Mask], complete: Mask, *, drop: bool) -> None:
    """Raise an error if the data have missing values and ``drop`` is false, or if no
    complete row is left to fit.

    ``masks`` marks the missing rows of each column that has any, and ``complete`` the
    rows that lack nothing.
    """
    if len(complete) == 0:
        raise ValueError("The data have no rows to fit.")
    if not masks:
        return
    error = ValueError if drop else MissingValuesError
    if empty := [name for name, mask in masks.items() if mask.all()]:
        raise error(
            f"All values of {listing(empty)} are missing. Fill it in, or leave it out "
            "of the model."
        )
    counts = ", ".join(f"{k!r} ({count_rows(int(v.sum()))})" for k, v in masks.items())
    if not drop:
        raise error(
            f"Values are missing in {counts}. Pass missing='drop' to leave those rows "
            "out."
        )
    if not complete.any():
        raise error(f"No row is complete: values are missing in {counts}.")


def refuse_rows(rows: Mask, index: pd.Index, fault: str, remedy: str) -> None:
    """Raise an error that counts and names the marked rows, if there are any.

    The message begins with ``fault`` and ends with ``remedy``.
    """
    if rows.any():
        raise ValueError(
            f"{fault} in {count_rows(int(rows.sum()))}, at index "
            f"{listing(index[rows].tolist(), 3)}. {remedy}"
        )


def check_finite(
    name: str, values: Array, index: pd.Index, complete: Mask, is_response: bool = False
) -> None:
    """Refuse infinite values in a column, and name their rows.

    ``values`` has only the rows of ``index`` that ``complete`` marks.
    """
    rows = np.asarray(np.isinf(values).reshape(len(values), -1).any(axis=1))
    if rows.any():
        remedy = "Correct those values, or set them to NaN to have the rows dropped."
        if is_response:
            remedy = (
                f"{RECORD_THE_LIMIT}, and do not drop it. Correct any other such "
                "values, or set them to NaN."
            )
        refuse_rows(rows, index[complete], f"{name!r} is infinite", remedy)


def check_weights(weights: Array, index: pd.Index) -> None:
    """Refuse weights that are zero or negative, naming their rows by ``index``."""
    for fault, rows in (("negative", weights < 0), ("zero", weights == 0)):
        refuse_rows(
            rows,
            index,
            f"The weights must be positive, but are {fault}",
            "A row's error variance is scale over its weight. To leave a row out, set "
            "its weight to NaN.",
        )


def check_numeric(subject: str, column: Column) -> None:
    """Refuse a column that is not numeric, and show the cells that are in the way.

    ``subject`` is the phrase that names the column in the message.
    """
    if column.kind in ("number", "bool", "frame"):
        return
    if column.kind not in ("text", "category"):
        raise ValueError(f"{subject} holds {column.kind}s. Convert it to numbers.")
    held = "text" if column.kind == "text" else "categories"
    cells = awkward_cells(column)
    remedy = "Correct any entries that are not numbers"
    if any(re.match(r"\s*[<>≤≥]", as_text(cell)) for cell in cells):
        remedy = RECORD_THE_LIMIT
    raise ValueError(
        f"{subject} must be numeric, but holds {held} such as {listing(cells)}. "
        f"{remedy}, and convert it with pd.to_numeric."
    )


def check_categories(name: str, column: Column) -> None:
    """Check a covariate for categories that were probably meant to be one.

    Labels that differ only in type are refused. Blank labels, and those that differ
    only in outer spaces, draw a warning.
    """
    if column.kind not in ("text", "category"):
        return
    levels = factorize(column.values)[1]
    if pair := retyped_pair(levels):
        raise ValueError(
            f"{name!r} holds both {pair[0]!r} and {pair[1]!r}, which would be two "
            "categories of one name. Give the column one type, as .astype(str) does."
        )
    warn_of_spaces(name, levels, "categories")


def warn_of_numeric_text(name: str, column: Column) -> None:
    """Warn of a covariate that one stray entry has probably turned into text."""
    if column.kind != "text" or len(column.values.categories) <= _FEW_LEVELS:
        return
    cells: list[Any] = factorize(column.values)[1].tolist()
    numeric = sum(bool(_NEARLY_A_NUMBER.fullmatch(as_text(cell))) for cell in cells)
    if len(cells) > _FEW_LEVELS and numeric >= 0.8 * len(cells):
        warn(
            f"{name!r} looks numeric but is stored as text, so it becomes dummies for "
            f"{len(cells)} categories. Convert it with pd.to_numeric, or wrap it in "
            "C(...) if categories are meant."
        )


def check_levels(coding: Coding, dropped: int, masks: Mapping[str, Mask]) -> None:
    """Refuse a categorical covariate that has only one level in the rows used, since it
    would silently vanish from the model with its interactions.

    ``coding`` describes a design matrix and its factors' levels. The number of rows
    ``dropped`` and the ``masks`` of missing values serve only to explain the cause.
    """
    for factor, levels in coding.products.levels.items():
        if len(levels) < 2:
            # A factor with no column of its own marks the whole row as missing.
            what = "values" if "Intercept" in masks else listing(masks)
            cause = f" ({count_rows(dropped)} with missing {what} were dropped)"
            raise ValueError(
                f"{factor!r} has only one level ({listing(levels)}) in the rows used"
                f"{cause if dropped else ''}. It has no effect to estimate, so take it "
                "out of the formula, or bring back the rows of its other levels."
            )


def check_fit(rows: Rows, names: Names) -> None:
    """Refuse data from which the model cannot be estimated.

    The faults are one group, groups of single rows, a constant response, collinear
    columns, and two effects of one name.
    """
    _check_groups(rows, names.group)
    if rows.endog is not None and _is_constant(rows.endog):
        raise ValueError(
            f"The response {names.response!r} is constant ({rows.endog[0]:g} in every "
            "row used), so there is no variation to model."
        )
    _check_rank(rows.exog, names.fixed, "fixed")
    _check_rank(rows.exog_re, names.random, "random")
    check_distinct(names.fixed)
    check_distinct(names.random)


def _is_constant(values: Array) -> bool:
    """Return whether the values are all equal, up to rounding."""
    low = values.min()
    high = values.max()
    return bool(high - low <= 4 * np.spacing(max(abs(low), abs(high))))


def _check_groups(rows: Rows, group: str) -> None:
    """Refuse data with only one subject, or with one row per subject where the random
    effects' variance cannot then be told from the errors'.

    ``group`` names the subject column, for the message.
    """
    if len(rows.labels) == 1:
        raise ValueError(
            f"{group!r} has only one group ({listing(rows.labels.tolist())}) among the "
            "complete rows. Random effects need at least two; check the group column."
        )
    if len(rows.labels) == len(rows.codes) and _effects_look_like_errors(rows):
        raise ValueError(
            f"Every group in {group!r} has only one row, so random effects cannot be "
            "told from errors. Check the group column, and that the data have one "
            "row for each observation."
        )


def _effects_look_like_errors(rows: Rows) -> bool:
    """Return whether, with one row per subject, a random effect's variance would be
    confounded with the error variance.

    It is if both add the same amount to every row: some column of Z is constant in
    absolute value, and no weights or variance formula make the errors' variance vary.
    """
    weighted = rows.weights is not None and not _is_constant(rows.weights)
    if weighted or (rows.exog_var is not None and rows.exog_var.size):
        return False
    return any(_is_constant(np.abs(column)) for column in rows.exog_re.T)


def _check_rank(matrix: Array, names: Sequence[str], part: str) -> None:
    """Refuse a design with collinear columns; ``part`` is "fixed" or "random"."""
    if len(matrix) < len(names):
        raise ValueError(
            f"The {len(names)} {part} effects ({listing(names)}) are collinear, as "
            f"there are only {len(matrix)} complete rows. Use fewer terms."
        )
    if (dependence := find_dependence(matrix)) is None:
        return
    column, others = dependence
    problem = "is zero in every row used"
    if others:
        problem = f"is a linear combination of {listing(names[i] for i in others)}"
    advice = "Remove one of the terms involved."
    if part == "random" and names.count("Intercept") > 1:
        advice += " A random term has an intercept unless it begins with '0 +'."
    raise ValueError(
        f"The {part} effects are collinear: {names[column]!r} {problem}. {advice}"
    )


#: The most columns in a design. A larger model is a mistake that would take the memory.
MOST_COLUMNS = 2000
#: The most random effects. The search's memory grows as the square of their number
#: times the square of the number of their variances and covariances.
MOST_EFFECTS = 30
#: The most variances and covariances among the random effects, also to bound memory.
MOST_COVARIANCES = 80
#: A block with more effects than this needs at least as many groups as effects.
_FEW_EFFECTS = 5


def check_columns(terms: Iterable[Sequence[str]], levels: Mapping[str, int]) -> None:
    """Refuse a formula term whose categorical factors have so many combinations of
    levels that the design matrix would pass ``MOST_COLUMNS`` columns.

    ``terms`` lists each term's factors, and ``levels`` counts the levels of the
    categorical ones.
    """
    cells = {
        ":".join(term): math.prod(levels.get(factor, 1) for factor in term)
        for term in terms
    }
    if cells:
        largest = max(cells, key=cells.__getitem__)
        check_width(cells[largest], largest)


def check_width(width: int, term: str) -> None:
    """Refuse a design of more than ``MOST_COLUMNS`` columns, blaming ``term``."""
    if width > MOST_COLUMNS:
        raise ValueError(
            f"With {term!r} the design would have {width:,} columns; the limit is "
            f"{MOST_COLUMNS:,}. If a number was read as text, convert it with "
            "pd.to_numeric. If it identifies subjects, it belongs after the bar, as in "
            "(1 | id)."
        )


def check_effects(names: Names, groups: int) -> None:
    """Refuse more random effects than the limits, or the number of groups, allow."""
    count = len(names.random)
    block = max(names.blocks, default=0)
    covariances = sum(size * (size + 1) // 2 for size in names.blocks)
    if count > MOST_EFFECTS:
        excess = f"the limit is {MOST_EFFECTS} effects"
    elif covariances > MOST_COVARIANCES:
        excess = f"the limit is {MOST_COVARIANCES} variances and covariances"
    elif block > max(groups, _FEW_EFFECTS):
        excess = "correlated effects need at least as many groups"
    else:
        return
    raise ValueError(
        f"The model has {count} random effects ({listing(names.random, 3)}), with "
        f"{covariances:,} variances and covariances, for the {groups} groups in "
        f"{names.group!r}; {excess}. Are the sides of the bar swapped? The subjects go "
        "after it, as in (1 + t | id). Otherwise use fewer effects, or uncorrelated "
        "ones, as in (1 + t || id)."
    )
