"""Mistakes in how censored rows were recorded that would change the answer."""

from collections.abc import Iterator

import numpy as np

from smskew.data.design import Rows
from smskew.data.formula.censoring import FLAGS, UPPER
from smskew.data.formula.columns import Mask
from smskew.data.formula.inputs import Inputs
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.messages import count_rows

#: With fewer exact responses than this, their range says nothing about a limit.
_FEW_EXACT = 10
#: A limit is suspect if the nearest other response is further from the limit than from
#: the response this many distinct values further on. By chance that is rare.
_GAP_VALUES = 20
#: The values compared with that gap must also span this many more subjects.
_GAP_SUBJECTS = 10
#: With fewer censored rows than this, a gap may be chance, and draws no warning.
_FEW_CENSORED = 5


def refuse_blank_flags(argument: str, name: str, flags: Array, inputs: Inputs) -> None:
    """Refuse a censoring flag that is missing, rather than false, in all uncensored
    rows, since every one of them would be dropped as incomplete.

    ``argument`` is "left_censored" or "right_censored", ``name`` is the flag's column,
    and ``flags`` holds its values in the complete rows.
    """
    if name in inputs.masks and name not in inputs.of_response and flags.all():
        blank = int(inputs.masks[name].sum())
        raise ValueError(
            f"{argument} is missing in {count_rows(blank)}, and true in all the rest. "
            "A missing flag drops its row, so no exact row is left. If a blank means "
            "that the row is not censored, fill it in with .fillna(0)."
        )


def refuse_reversed_flags(rows: Rows) -> None:
    """Refuse a censoring flag that seems reversed: the flagged responses vary, while
    the uncensored ones all have one value, as if at a detection limit.
    """
    if rows.censoring is None or rows.endog is None:
        return
    exact = rows.endog[~rows.censored]
    for argument, flagged in zip(FLAGS, np.isinf(rows.censoring).T, strict=True):
        varied = len(np.unique(rows.endog[flagged])) > 2
        if varied and len(exact) > 2 and not np.ptp(exact):
            raise ValueError(
                f"Every row that {argument} does not flag has the same response "
                f"({exact[0]:g}), while the flagged ones vary. Is the flag reversed? "
                "It must be true for the rows beyond the limit."
            )


def doubts_about_limits(rows: Rows, upper_is_untransformed: bool) -> Iterator[str]:
    """Yield a warning text for each sign that censoring limits were recorded wrongly.

    The signs are upper limits on another scale than the response, censored ranges that
    hold every exact response, and limits far from all other responses.
    ``upper_is_untransformed`` says that the formula transforms the response, while the
    upper limits are a plain column.
    """
    if rows.censoring is None or rows.endog is None:
        return
    lower, upper = rows.endog + rows.censoring.T
    left, right = np.isinf(rows.censoring).T
    exact = np.unique(rows.endog[~rows.censored])
    between = rows.censored & ~left & ~right
    if _are_on_another_scale(rows.endog, upper, between, exact, upper_is_untransformed):
        yield (
            f"{UPPER} reaches {upper[between].max():g}, far beyond every response (the "
            f"largest is {rows.endog.max():g}). The limits must be on the response's "
            f'scale, after any transform, as in {UPPER}="log10(top)". For a row with '
            "no upper limit, use right_censored."
        )
    for argument, flagged, sign in zip(FLAGS, (left, right), (1, -1), strict=True):
        if not flagged.any() or len(exact) < _FEW_EXACT:
            continue
        limits = sign * rows.endog[flagged]
        if np.median(limits) >= (sign * exact).max():
            yield (
                f"Most rows flagged by {argument} have a range that holds every exact "
                f"response (a typical limit is {sign * np.median(limits):g}), so they "
                "tell the fit nothing. Check that the flag is for the right side and "
                "is not reversed, and that the limit is on the response's scale."
            )
        others = sign * (lower if sign > 0 else upper)[~flagged]
        if _leave_a_gap(limits, others, rows.codes[~flagged]):
            yield (
                f"The rows flagged by {argument} hold {sign * limits.max():g}, but the "
                f"nearest other response is {sign * others.min():g}. A flagged row "
                "must hold the limit itself, and not zero, half the limit or a code."
            )


def _are_on_another_scale(
    recorded: Array, upper: Array, between: Mask, exact: Array, is_untransformed: bool
) -> bool:
    """Return whether the upper limits of interval-censored rows lie so far above the
    responses that they are probably on another scale, such as unlogged.

    ``recorded`` holds all the responses, ``between`` marks the interval-censored rows,
    and ``exact`` holds the sorted, distinct uncensored responses. ``is_untransformed``
    says that the formula transforms the response but not the limits.
    """
    beyond = between & (upper > recorded.max())
    if not beyond.any():
        return False
    enough = len(exact) >= _FEW_EXACT
    far = beyond & (upper - recorded.max() > np.ptp(exact if enough else recorded))
    if (is_untransformed and far.any()) or far.mean() > 0.5:
        return True
    hold_all = enough and (recorded[beyond] <= exact[len(exact) // 20]).sum()
    return bool(hold_all > between.sum() / 2)


def _leave_a_gap(limits: Array, others: Array, subjects: Indices) -> bool:
    """Return whether left-censoring limits lie implausibly far below all other
    responses, as when zero or a code was recorded instead of the detection limit.

    The gap is compared with the spread of the lowest of ``others``, the other rows'
    responses, whose subjects are ``subjects``. For right censoring, negate the values.
    """
    order = np.argsort(others)
    distinct = np.unique(others)
    # One subject's rows can be far closer to each other than to anyone else's.
    lowest = np.sort(others[order][np.unique(subjects[order], return_index=True)[1]])
    if len(limits) < _FEW_CENSORED or len(distinct) <= _GAP_VALUES:
        return False
    reach = max(distinct[_GAP_VALUES], lowest[: _GAP_SUBJECTS + 1][-1])
    return bool(distinct[0] - limits.max() > reach - distinct[0])
