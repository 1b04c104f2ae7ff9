"""Which coordinates move together, for each kind of model."""

from __future__ import annotations

import numpy as np

from smskew.bayes.effects_chart import SahuChart
from smskew.bayes.gibbs.chart import PartsChart
from smskew.bayes.gibbs.moves import Move, NormalPartMove
from smskew.numerics.arrays import Array, Indices

#: The spread of a skewness that is proposed afresh, in its coordinates.
_SKEW_SPREAD = 1.3


def _groups(chart: PartsChart) -> dict[str, Indices]:
    """Each move's positions in ``x``, by the name that the chain calls it."""
    spec, several = chart.spec, chart.spec.n_skewing > 1
    effects = chart.factor if several else np.r_[chart.factor, chart.direction]
    groups = {
        "errors": np.r_[chart.sd, chart.skew, chart.own_tail, chart.correlation],
        "errors' direction": chart.skew,
        "effects": effects,
    }
    if spec.n_tail:
        shared = chart.sd[: int(spec.own_tail is None)]
        groups["tail"] = np.r_[shared, chart.factor[chart.effects.diagonal], chart.tail]
        groups["tail alone"] = chart.tail
    if spec.structure:
        groups["correlation"] = np.r_[chart.sd, chart.correlation, effects]
    if spec.skewed_errors and not (spec.skewed_rows or spec.process):
        groups["errors' shape"] = np.r_[chart.sd, chart.skew, chart.factor]
    if several:
        groups["normal part"] = chart.factor
        groups |= {
            f"{j} direction": at for j, at in enumerate(chart.direction[:, None])
        }
    else:
        groups["direction"] = chart.direction
    return {name: places for name, places in groups.items() if len(places)}


def first_moves(chart: PartsChart, x: Array, subjects: int) -> dict[str, Move]:
    """Every move that the model needs, with a rough reference about ``x``."""
    moves, own = {}, np.r_[chart.factor, chart.direction]
    for name, places in _groups(chart).items():
        unit = np.eye(len(places))
        many = 8 if subjects > 2000 else int(np.clip(4 + 4 * len(places), 8, 24))
        rough = places, x[places], unit * 6 / np.sqrt(subjects), many
        if name.endswith("direction"):
            moves[name] = Move(places, 0.0 * places, _SKEW_SPREAD * unit, many, np.pi)
        elif name in ("normal part", "correlation") and chart.spec.n_skewing > 1:
            assert isinstance(chart.effects, SahuChart)
            moves[name] = NormalPartMove(*rough, effects=chart.effects, own=own).about(
                x
            )
        else:
            moves[name] = Move(*rough)
    return moves
