"""Every check of a design once its rows have been read."""

from smskew.data.design import Names, Rows
from smskew.data.formula.checks import check_effects, check_fit
from smskew.data.formula.encoder import Part, TableEncoder
from smskew.data.formula.factors import check_factors
from smskew.data.formula.groups import check_subjects
from smskew.data.formula.inputs import Inputs
from smskew.data.formula.limit_checks import doubts_about_limits, refuse_reversed_flags
from smskew.data.formula.plain import PlainCoding
from smskew.data.formula.response_checks import (
    doubts_about_baselines,
    refuse_response_in_variance,
)
from smskew.numerics.messages import warn


def review(
    rows: Rows, names: Names, encoder: TableEncoder, inputs: Inputs
) -> tuple[str, ...]:
    """Run all checks on a model's data before fitting, refusing what cannot be
    estimated and warning of likely mistakes.

    Returns the texts of the warnings about suspect censoring limits, and about baseline
    rows in which the response has no random error.
    """
    check_effects(names, len(rows.labels))
    check_subjects(names.group, rows.labels)
    for factor, levels in zip(names.factors, rows.factors, strict=True):
        if not factor.is_tied:
            check_subjects(factor.name, levels.labels, "levels")
    refuse_reversed_flags(rows)
    check_fit(rows, names)
    check_factors(rows, names)
    columns = {
        name: column.take(inputs.keep) for name, column in inputs.columns.items()
    }
    refuse_response_in_variance(rows, names, encoder, columns)
    visits = {name: columns[name] for name in encoder.fixed_part.variables}
    if names.time is not None and inputs.time is not None:
        visits = {names.time: inputs.time.take(inputs.keep)} | visits
    untransformed = _is_computed(encoder.response) and not _is_computed(encoder.upper)
    doubts = (
        *doubts_about_limits(rows, upper_is_untransformed=untransformed),
        *doubts_about_baselines(rows, names, visits),
    )
    for doubt in doubts:
        warn(doubt)
    return doubts


def _is_computed(part: Part | None) -> bool:
    """Return whether the response or censoring limit that ``part`` describes is an
    expression such as ``log(y)``, rather than a plain column; False for None.
    """
    return part is not None and not isinstance(part.coding, PlainCoding)
