"""Responses that are not random: fixed by definition, or used to model themselves."""

from collections.abc import Iterator, Mapping

import numpy as np

from smskew.data.design import Names, Rows, is_within
from smskew.data.formula.columns import Column, factorize
from smskew.data.formula.encoder import TableEncoder
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.messages import count_rows

#: How many rows are screened for a suspect column, which is then checked on all rows.
_SEARCHED = 2000
#: Fewer rows than this, or than one for every four subjects, may agree by chance.
_FEWEST_ALIKE = 5


def refuse_response_in_variance(
    rows: Rows, names: Names, encoder: TableEncoder, columns: Mapping[str, Column]
) -> None:
    """Refuse weights, a variance formula or the formula of a further covariance block
    that are computed from the response.
    """
    if rows.endog is None or encoder.response is None:
        return
    formulas = [
        (part, dict(names.covariates)[block], dict(rows.covariates)[block])
        for block, part in encoder.covariates
    ]
    if encoder.variance is not None and rows.exog_var is not None:
        formulas.append((encoder.variance, names.variance, rows.exog_var))
    culprits = []
    for part, labels, design in formulas:
        culprits += [
            label
            for label, values in zip(labels, design.T, strict=True)
            if _is_monotone_in(rows.endog, values)
        ]
        if not part.pooled:  # A lag of the response is a covariate.
            measured = _measured_variables(rows, encoder, columns)
            culprits += [v for v in part.variables if v in measured]
    if rows.weights is not None and _is_monotone_in(rows.endog, rows.weights):
        culprits.append(str(names.weights))
    if culprits:
        raise ValueError(
            f"The errors' variance cannot depend on the response, as {culprits[0]!r} "
            "does: the fit would favour the rows that happen to be small or large, and "
            "be biased. If the spread grows with the mean, give variance= the "
            "covariates of the mean, or transform the response."
        )


def _measured_variables(
    rows: Rows, encoder: TableEncoder, columns: Mapping[str, Column]
) -> list[str]:
    """Return the variables in the response's expression that are measured outcomes, on
    which the error variance must not depend.

    A lone variable always is one. Among several, as in ``I(y - baseline)``, one that is
    also in the model's terms or is constant within subjects is a covariate instead.
    """
    assert encoder.response is not None
    if len(variables := encoder.response.variables) == 1:
        return list(variables)
    return [
        name
        for name in variables
        if name not in encoder.typical
        and columns[name].values.ndim == 1
        and not is_within(rows.codes, factorize(columns[name].values)[0])
    ]


def _is_monotone_in(response: Array, values: Array) -> bool:
    """Return whether ``values`` (weights, or a covariate of the variance) only rise or
    only fall with the response, a sign that they were computed from it.

    They must change at least 20 times, so that the agreement is no accident.
    """
    for size in _SEARCHED, len(response):
        steps = np.diff(values[np.argsort(response[:size], kind="stable")])
        if (steps > 0).any() and (steps < 0).any():
            return False
    return int(np.count_nonzero(steps)) >= 20


def doubts_about_baselines(
    rows: Rows, names: Names, columns: Mapping[str, Column]
) -> Iterator[str]:
    """Yield a warning text if the response has no random error at some visit, as when
    baseline rows are left in a change-from-baseline analysis.

    The response is then constant at that visit, or equals a covariate up to a constant.
    ``columns`` has the time and the covariates, each value of which is tried as a
    visit.
    """
    if rows.endog is None:
        return
    searched = _rows_of_first_subjects(rows)
    fewest = max(_FEWEST_ALIKE, len(np.unique(rows.codes[searched])) // 4)
    for name, column in columns.items():
        if column.values.ndim > 1:
            continue
        codes, levels = factorize(column.values[searched])
        suspects = [
            level
            for level in _levels_whose_ends_agree(rows, searched, codes, fewest)
            if _known_value(rows, names, searched[codes == level])
        ]
        if len(suspects) in (0, len(levels)):  # An exact fit is refused elsewhere.
            continue
        for level in levels[suspects]:
            at_visit = np.flatnonzero(column.values == level)
            subjects = len(np.unique(rows.codes[at_visit]))
            known = _known_value(rows, names, at_visit)
            if known and subjects >= max(_FEWEST_ALIKE, len(rows.labels) // 4):
                yield (
                    f"At {name}={level}, the response {known} in all "
                    f"{count_rows(len(at_visit))}, so it has no error there. If these "
                    "are the baseline rows, drop them. Fitting them makes the other "
                    "visits' standard errors wrong, whatever the covariance."
                )
                return


def _rows_of_first_subjects(rows: Rows) -> Indices:
    """Return the row indices of the first subjects, about 2,000 rows in all, as a
    sample in which to look quickly for a visit with a constant response.
    """
    if len(rows.codes) <= _SEARCHED:
        return np.arange(len(rows.codes))
    subjects = max(_SEARCHED * len(rows.labels) // len(rows.codes), 4 * _FEWEST_ALIKE)
    return np.flatnonzero(rows.codes < subjects)


def _levels_whose_ends_agree(
    rows: Rows, searched: Indices, codes: Indices, fewest: int
) -> Indices:
    """Screen for visits at which the response may be constant or copy a covariate, by
    comparing only each visit's first and last row; return those visits' codes.

    ``codes`` gives the visit of each row whose index is in ``searched``. A visit passes
    if it has ``fewest`` rows or more, and the two rows' responses differ by nothing, or
    by just as much as some covariate does.
    """
    assert rows.endog is not None
    counts = np.bincount(codes + 1)  # The code of a missing value is −1.
    first, last = np.zeros((2, len(counts)), dtype=np.intp)
    first[codes[::-1] + 1] = searched[::-1]
    last[codes + 1] = searched
    change = (rows.endog[last] - rows.endog[first])[:, None]
    misfits = np.abs(np.hstack([change, rows.exog[last] - rows.exog[first] - change]))
    agree = misfits.min(axis=1) <= 1e-8 * np.abs(rows.endog[searched]).max()
    return np.flatnonzero((agree & (counts >= fewest))[1:])


def _known_value(rows: Rows, names: Names, which: Indices) -> str:
    """Return a phrase for a warning if, in the rows ``which``, the response is constant
    ("is 0") or a covariate plus a constant ("is given by 'base'").

    Returns "" if it is neither, or if one of the rows is censored.
    """
    assert rows.endog is not None
    if rows.censoring is not None and rows.censoring[which].any():
        return ""
    response = rows.endog[which]
    changes = response - response[0]
    size = np.abs(changes).max()
    if size <= 1e-13 * abs(response[0]):
        return f"is {response[0]:g}"
    misfits = np.abs(rows.exog[which] - rows.exog[which[0]] - changes[:, None])
    follows = np.flatnonzero(misfits.max(axis=0) <= 1e-9 * size)
    return f"is given by {names.fixed[follows[0]]!r}" if len(follows) else ""
