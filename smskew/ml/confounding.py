"""Fixed effects that give every level of a grouping factor a value of its own."""

from collections.abc import Iterator

import numpy as np

from smskew.data.design import FactorRows
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.messages import listing
from smskew.parameters.effects import EffectsBlock


def confounded_levels(problem: Problem) -> tuple[str, list[int]] | None:
    """Find fixed effects that are confounded with the levels of a grouping factor.

    With one site in each arm, the arm and the site's effect are the same thing. Returns
    a warning, and the positions of the parameters that get no standard error; or None.
    """
    messages = []
    places = []
    for name, levels, block, positions in _grouping_factors(problem):
        if len(levels.labels) > problem.spec.p:
            continue
        absorbed, used = _absorbed(problem, levels)
        if not absorbed.any():
            continue
        fixed = listing(np.array(problem.design.names.fixed)[used].tolist(), 4)
        effects = listing(np.array(block.names)[absorbed].tolist())
        messages.append(
            f"Not identifiable from these data: the fixed effects {fixed} give each of "
            f"the {len(levels.labels)} groups in {name!r} its own {effects}. They are "
            "confounded with the groups, so they cannot be tested, and that random "
            "effect has no variance to estimate. Comparing them needs several groups "
            "for each level."
        )
        variances = positions[block.involving(np.flatnonzero(absorbed))]
        places += [*np.flatnonzero(used).tolist(), *variances.tolist()]
    return (" ".join(messages), places) if messages else None


def _grouping_factors(
    problem: Problem,
) -> Iterator[tuple[str, FactorRows, EffectsBlock, Indices]]:
    """Yield the subjects, and then each grouping factor whose variances are not tied.

    Each item is the factor's name, its rows, its block of random effects, and the
    positions of that block in ``params``.
    """
    spec = problem.spec
    rows = problem.design.rows
    at = problem.layout.at
    subjects = FactorRows(rows.codes, rows.labels, rows.exog_re)
    yield problem.design.names.group, subjects, spec.effects, np.r_[at["effects"]]
    for factor, levels in zip(spec.covariance.factors, rows.factors, strict=True):
        if not factor.names.is_tied:
            yield factor.names.name, levels, factor.block, np.r_[at[factor.name]]


def _absorbed(problem: Problem, levels: FactorRows) -> tuple[Array, Array]:
    """Find a grouping factor's random effects that the fixed effects can reproduce.

    Returns a mask of those random effects, and one of the fixed effects involved.
    """
    scaling = problem.spec.scaling
    exog = problem.design.rows.exog @ scaling.fixed
    absorbed = np.zeros(levels.design.shape[1], dtype=bool)
    used = np.zeros(problem.spec.p, dtype=bool)
    for j, z in enumerate(levels.design.T):
        # The regression on X of each level's part of z, and what that explains.
        slopes = np.array([np.bincount(levels.codes, x * z) for x in exog.T]) / len(z)
        absorbed[j] = (slopes**2).sum() > (1 - 1e-9) * np.mean(z**2)
        sizes = np.linalg.norm(scaling.fixed @ slopes, axis=1) * scaling.column_sizes
        used |= absorbed[j] & (sizes > 1e-7 * np.abs(z).max())
    return absorbed, used
