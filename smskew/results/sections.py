"""The tables of parameters that the summaries of a fit and of a posterior share."""

import numpy as np
import pandas as pd

from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.numerics.messages import number
from smskew.results.report import Report


def add_parameter_sections(
    report: Report,
    problem: Problem,
    values: Array,
    table: pd.DataFrame,
    untested: pd.DataFrame,
    spreads: list[tuple[str, pd.DataFrame]],
) -> None:
    """Add to a summary its tables of fixed effects, sds, dispersions, skewness, tails
    and covariance parameters.

    ``values`` holds all the estimates, and ``table`` a row of text for each.
    ``untested`` has the same rows, with the columns to show for dispersions, skewness
    and tails, which have no Wald tests. ``spreads`` has the heading and the table of
    each grouping factor's sds and correlations. A tail parameter that was held fixed
    gets a row too.
    """
    layout = problem.layout
    spec = problem.spec
    report.add_section("Fixed effects", table.iloc[layout.at["fixed"]])
    for heading, cells in spreads:
        report.add_section(heading, cells)
    dispersions = np.r_[layout.dispersion, layout.scale]
    report.add_section("Dispersion", untested.iloc[dispersions])
    report.add_section("Skewness", untested.iloc[layout.deltas])
    tails = untested.iloc[layout.tails].copy()
    for parameter, value in zip(spec.tail_parameters, spec.held_tails, strict=True):
        if value is not None:
            blanks = [""] * (tails.shape[1] - 1)
            tails.loc[f"{parameter.name} (fixed)"] = [number(value), *blanks]
    report.add_section("Tails", tails)
    for block, _ in spec.covariance.estimated:
        at = layout.at[block.name]
        report.add_section(*block.section(table.iloc[at], values[at]))
