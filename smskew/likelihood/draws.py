"""Draws of the response, by the model's own construction."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smskew.data.chunk import Chunk
from smskew.data.panel import Panel
from smskew.families import unpack
from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array, semidefinite_factor
from smskew.parameters import Point, Specification

#: The number of subjects that are simulated to estimate the information.
_SUBJECTS = 20_000
#: Fewer subjects are simulated if they would have more rows than this.
_ROWS = 1_000_000


def draw_chunk(
    spec: Specification,
    chunk: Chunk,
    point: Point,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Simulate ``count`` sets of responses for a batch of subjects' design.

    The random effects and errors are drawn afresh at the parameter values ``point``.
    The result is (rows, count, subjects), in the standardised units used for fitting.
    """
    shape = count, len(chunk.subjects)
    effects, weight = draw_subjects(spec, point, shape, rng)
    errors = draw_errors(spec, chunk, point, weight, rng)
    errors += np.einsum("nqs,qcs->ncs", chunk.z(point.covariance), effects)
    location = -point.coefficients[:-1] @ chunk.columns(point.covariance)[:, :-1]
    return (location[:, None] + errors) * point.sigma


def draw_subjects(
    spec: Specification, point: Point, shape: tuple[int, ...], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Simulate the random effects and latent mixing weights of an array of new
    subjects.

    Return the effects, (q, *shape), in standardised units over σ and before centring at
    mean zero. Also return the weight u that divides each subject's error dispersion to
    make the tail heavy, which is the effects' own if the two share a tail.
    """
    count = int(np.prod(shape))
    weight = spec.tail.sample(rng, count, unpack(point.tail)).reshape(shape)
    loadings = spec.effects.loadings(point.skew)
    root = semidefinite_factor(point.dispersion - loadings @ loadings.T)
    effects = np.tensordot(root, rng.standard_normal((spec.q, *shape)), 1)
    skewing = np.abs(rng.standard_normal((max(spec.effects.n_skewing, 1), *shape)))
    effects += np.tensordot(loadings, skewing[: spec.effects.n_skewing], 1)
    effects /= np.sqrt(weight)
    separate = spec.own_tail.sample(rng, count, unpack(point.error_tail))
    return effects, spec.of_errors(weight, separate.reshape(shape))


def draw_errors(
    spec: Specification,
    chunk: Chunk,
    point: Point,
    weight: Array,
    rng: np.random.Generator,
) -> Array:
    """Simulate the within-subject errors of a batch of N subjects, in units of σ.

    ``weight``, (count, N), holds the latent mixing weights u that make the tail heavy,
    for ``count`` replicates. The result is (rows, count, N).
    """
    errors = rng.standard_normal((len(chunk.observed), *weight.shape))
    errors *= chunk.observed[:, None]
    weight = spec.own_tail.of_rows(rng, weight, len(errors), unpack(point.error_tail))
    ratio = point.error_skew[None]
    loadings = spec.error_skew.loadings(ratio, chunk, point.covariance)[:, None]
    errors = spec.error_skew.skewed(errors, loadings, rng)
    shift = loadings * spec.error_centring(point)
    return chunk.factor(point.covariance).colour(errors / np.sqrt(weight) - shift)


def simulated_information(
    objective: Objective, x: Array, more: Callable[[Panel], Array] | None = None
) -> Array:
    """Estimate the expected Fisher information by simulation, at the optimiser's
    unconstrained parameters ``x``.

    It is the variance of the total score, over copies of the data drawn at ``x``.
    ``more`` computes the subjects' scores for further parameters from simulated data,
    and those come first. The seed is fixed, so a test gives the same answer each time.
    """
    spec = objective.coords.spec
    panel = objective.panel
    point = objective.coords.decode(x)
    rng = np.random.default_rng(0)
    total = np.zeros(())
    copies = int(np.ceil(min(_SUBJECTS / panel.n_subjects, _ROWS / panel.n_rows)))
    for chunk in panel.chunks:
        count = len(chunk.subjects)
        at_once = max(min(2048 // count, 2**18 // chunk.cells), 1)
        for done in range(0, copies, at_once):
            n_copies = min(at_once, copies - done)
            draws = draw_chunk(spec, chunk, point, n_copies, rng)
            simulated = Panel((chunk.with_responses(draws),))
            scores = replace(objective, panel=simulated).scores(x)
            scores = scores if more is None else np.c_[more(simulated), scores]
            total = total + scores.T @ scores
    return total / copies
