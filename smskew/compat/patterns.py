"""``MixedLM``'s ``free``: a pattern of zeros in the random effects' dispersion."""

from dataclasses import replace
from typing import Any

import numpy as np

from smskew.compat.adapter import MixedLMParams
from smskew.data.design import Design
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array, Indices


def read_pattern(free: Any, p: int, q: int) -> Array:
    """Check ``MixedLM``'s ``free``, and return a mask of the covariances to estimate.

    The mask is (q, q), over the random effects' dispersion ``D``. ``p`` and ``q`` are
    the numbers of fixed and random effects.
    """
    if not isinstance(free, MixedLMParams):
        raise TypeError(
            "free must be a MixedLMParams, such as MixedLMParams.from_components("
            f"np.ones({p}), np.eye({q})); got {type(free).__name__}."
        )
    fixed = np.asarray(free.fe_params)
    matrix = np.asarray(free.cov_re)
    if fixed.shape not in ((p,), (0,)) or matrix.shape != (q, q) or free.k_vc:
        raise ValueError(
            f"free must describe {p} fixed effects, {q} random ones and no variance "
            f"components; it has {fixed.size}, {len(matrix)} and {free.k_vc}."
        )
    if not np.isin(np.append(fixed, matrix), (0, 1)).all():
        raise ValueError("free must hold only ones, for what is estimated, and zeros.")
    if not fixed.all():
        raise ValueError(
            "free cannot hold a fixed effect (MixedLM does not either: it estimates it "
            "and reports a standard error of 0). Take the term out of the model."
        )
    if not np.diag(matrix).all():
        raise ValueError(
            "free cannot hold a variance. Take the random effect out of the model, or "
            "use profile_re for the likelihood at chosen variances."
        )
    lower = np.tril(matrix) != 0  # MixedLM reads no more than this.
    return lower | lower.T


def blocks_of(pattern: Array) -> tuple[Indices, tuple[int, ...]]:
    """Split the random effects into mutually uncorrelated blocks.

    ``pattern`` is a (q, q) mask of the covariances that are estimated. It returns an
    order of the effects that makes the mask block-diagonal, and the sizes of the
    blocks. It raises ValueError if no order does.
    """
    leaders = (pattern.cumsum(axis=1) == 0).sum(axis=1)  # Each row's first True.
    if not np.array_equal(pattern, leaders[:, None] == leaders):
        raise ValueError(
            "free must split the random effects into blocks, with every covariance "
            "estimated within a block and none between blocks."
        )
    sizes = np.unique(leaders, return_counts=True)[1]
    return np.argsort(leaders, kind="stable"), tuple(sizes.tolist())


def with_blocks(design: Design, blocks: tuple[int, ...]) -> Design:
    """Return the design with independent blocks of random effects of these sizes."""
    return replace(design, names=replace(design.names, blocks=blocks))


def restricted(problem: Problem, free: Any) -> Problem:
    """Return the model with some of its random effects' covariances held at zero.

    ``free`` is the argument of statsmodels' ``MixedLM.fit``: a ``MixedLMParams`` with
    zeros for those covariances. Any that the model already holds at zero stay so.
    """
    spec = problem.spec
    order, blocks = blocks_of(read_pattern(free, spec.p, spec.q) & spec.effects.pattern)
    # Reordering unasked would move the entries that a script reads by position.
    if (order != np.arange(spec.q)).any():
        names = [problem.design.names.random[j] for j in order]
        raise ValueError(
            "free needs correlated random effects to be neighbours. List the effects "
            f"in the order {names}, and rearrange free to match."
        )
    if blocks == spec.effects.sizes:
        return problem
    return Problem.build(with_blocks(problem.design, blocks), problem.options)
