"""Mistakes in how censored rows were recorded that would change the answer."""

from collections.abc import Iterator

import numpy as np

from smskew.data.design import Rows
from smskew.data.formula.censoring import FLAGS, UPPER
from smskew.data.formula.columns import Mask
from smskew.numerics.arrays import Array
from smskew.numerics.messages import count_rows

#: With fewer exact responses than this, their range says nothing about a limit.
_FEW_EXACT = 10
#: A limit is suspect if this many distinct exact values lie closer together than the
#: first of them lies to it, and it holds at least so many rows. By chance that is rare.
_NEIGHBOURS, _FEW_CENSORED = 20, 5


def refuse_blank_flags(argument: str, flags: Array, blank: int) -> None:
    """Refuse a flag that is left blank for "no", which would drop every exact row."""
    if blank and flags.all():
        raise ValueError(
            f"{argument} is missing in {count_rows(blank)}, and true in all the rest. "
            "A missing flag drops its row, so no exact row is left. If a blank means "
            "that the row is not censored, fill it in with .fillna(0)."
        )


def refuse_reversed_flags(rows: Rows) -> None:
    """Refuse a flag that marks the measured rows, and leaves out those at the limit."""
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
    """Yield a warning for each way in which the limits do not suit the responses.

    ``upper_is_untransformed`` says that the formula transforms the response, and that
    the upper limits are a plain column.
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
        if flagged.any() and len(exact) >= _FEW_EXACT:
            nearer_ends = lower if sign > 0 else upper
            others = np.unique(sign * nearer_ends[~flagged])
            limits = sign * rows.endog[flagged]
            yield from _doubts_about_a_side(
                argument, limits, sign * exact, others, sign
            )


def _are_on_another_scale(
    recorded: Array, upper: Array, between: Mask, exact: Array, is_untransformed: bool
) -> bool:
    """Return whether the intervals' upper ends lie implausibly far above the data."""
    beyond = between & (upper > recorded.max())
    if not beyond.any():
        return False
    enough = len(exact) >= _FEW_EXACT
    far = beyond & (upper - recorded.max() > np.ptp(exact if enough else recorded))
    if (is_untransformed and far.any()) or far.mean() > 0.5:
        return True
    hold_all = enough and (recorded[beyond] <= exact[len(exact) // 20]).sum()
    return bool(hold_all > between.sum() / 2)


def _doubts_about_a_side(
    argument: str, limits: Array, exact: Array, others: Array, sign: int
) -> Iterator[str]:
    """Check lower limits against the other rows; upper ones come with ``sign`` −1.

    ``others`` has the lower ends of the other rows' ranges, distinct and in order.
    """
    if np.median(limits) >= exact.max():
        yield (
            f"Most rows flagged by {argument} have a range that holds every exact "
            f"response (a typical limit is {sign * np.median(limits):g}), so they tell "
            "the fit nothing. Check that the flag is for the right side and is not "
            "reversed, and that the limit is on the response's scale."
        )
    others = others[np.isfinite(others)]
    if len(limits) < _FEW_CENSORED or len(others) <= _NEIGHBOURS:
        return
    if others[0] - limits.max() > others[_NEIGHBOURS] - others[0]:
        yield (
            f"The rows flagged by {argument} hold {sign * limits.max():g}, but the "
            f"nearest other response is {sign * others[0]:g}. A flagged row must "
            "hold the limit itself, and not zero, half the limit or a code."
        )
