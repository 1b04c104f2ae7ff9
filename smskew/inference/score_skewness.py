"""The score test for skewness of the random effects.

Write ``w = Z'V⁻¹e`` and ``A = Z'V⁻¹Z`` for each subject.

With a heavy tail, the score for Δ is ``Σ E(√u|y)·w`` and that for β is
``Σ E(u|y)·X'V⁻¹e``, so the usual efficient score applies (Lin and Lee, 2008, eq. 12).

With a normal tail both weights are one. The score for Δ is then a score for β,
zero at the fit, and that statistic is 0/0. The first derivative that carries
information is the third:

    s_k = Σ (w_k³ − 3 A_kk w_k)/6,    I_kl = Σ A_kl³/6.
"""

from dataclasses import replace

import numpy as np

from smskew.families import Family, Tail, Values, unpack
from smskew.inference.score import (
    ScoreTest,
    chi_square_test,
    efficient,
    require_independent_subjects,
)
from smskew.inference.score_tails import tails_test
from smskew.likelihood.forms import Forms, forms_at
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array, diagonal
from smskew.parameters import Point

_UNRELIABLE = (
    "Unreliable here: the tails are heavier than normal (p = {:.2g}), which alone "
    'makes this test reject far too often. Fit re_family="t" and test that fit.'
)


def skewness_test(problem: Problem, point: Point) -> ScoreTest:
    """Return the score test for skewed random effects, at a symmetric family's fit.

    ``point`` holds the fitted parameter values.
    """
    require_independent_subjects(problem)
    spec = problem.spec
    values = unpack(point.tail)
    if not spec.q:
        raise ValueError(
            "The score test for skewness is of the random effects, and this model has "
            "none. To test the errors, fit a skewed error_family and pass this fit to "
            "its compare_lr_test."
        )
    if not problem.likelihood.is_skew_elliptical:
        raise ValueError(_instead(problem))
    if spec.skewed:
        raise ValueError(
            "The score test for skewness starts from the symmetric fit. Fit "
            f're_family="{spec.tail.name}" and call it there, or use compare_lr_test.'
        )
    mean, square = (float(spec.tail.prior_moment(j, values)) for j in (1, 2))
    notes = []
    reliable = True
    if square / mean**2 < 1 + 1e-6:
        score, information = _third_order(problem, point, mean)
        notes.append("The third-order score is used, since the first is always zero.")
        if not spec.tail.is_normal:
            notes.append("The fitted tail is at its normal limit.")
        elif (heavy := tails_test(problem, point).pvalue) < 0.05:
            notes.append(_UNRELIABLE.format(heavy))
            reliable = False
    else:
        score, information = _first_order(problem, point)
    title = f"Score test for skewness of the random effects ({spec.tail.name} null)"
    test = chi_square_test(title, score, information, problem.design.names.random)
    return replace(test, reliable=reliable, notes=tuple(notes))


def _instead(problem: Problem) -> str:
    """Return the error message for random-effect and error distributions that have no
    score test of skewness, advising a likelihood-ratio test.
    """
    spec = problem.spec
    errors = problem.error_family.name
    other = Family(spec.tail, not spec.skewed).name
    return (
        "The score test for skewness needs symmetric effects and errors with one tail, "
        f'not "{problem.re_family.name}" effects with "{errors}" errors. Fit '
        f're_family="{other}" with error_family="{errors}", and call compare_lr_test '
        "on the larger of the two fits."
    )


def _third_order(problem: Problem, point: Point, weight: float) -> tuple[Array, Array]:
    """Return the third-order score for testing the random effects' skewness, and its
    information matrix.

    It is used where the tails are normal, since the ordinary score is then zero.
    ``point`` holds the symmetric fit's parameter values. ``weight`` is the mean of the
    latent mixing weight ``u`` that scales the precision, which is then all but
    constant.
    """
    spec = problem.spec
    root = problem.spec.scaling.random_root
    score = np.zeros(spec.q)
    information = np.zeros((spec.q, spec.q))
    for chunk in problem.panel.chunks:
        forms = forms_at(spec, chunk, point)
        # The cubes are those of the user's own effects, not of the scaled ones.
        w = root.T @ forms.w * np.sqrt(weight)
        precision = np.einsum("ba,bcn->acn", root, root.T @ forms.precision)
        score += (w**3 - 3 * diagonal(precision) * w).sum(axis=-1) / 6
        information += (precision**3).sum(axis=-1) / 6
    return score, information


def _weights(tail: Tail, values: Values, n: Array, m: Array) -> tuple[Array, Array]:
    """Return each subject's log density kernel and two posterior moments of its mixing
    weight, for the score test of skewness.

    The latent mixing weight ``u`` makes the tail heavy, and ``values`` holds the tail's
    parameters. The subjects have ``n`` rows and the squared Mahalanobis distances
    ``m``, under a symmetric model. The kernel is ``log E[u^(n/2)·exp(−um/2)]``, and the
    moments are ``E(√u|y)`` stacked on ``E(u|y)``.
    """
    log_kernel = tail.log_kernel(n, m, None, values)
    moments = [tail.moment(power, n, m, None, values, log_kernel) for power in (0.5, 1)]
    return log_kernel, np.array(moments)


def _weight_products(tail: Tail, values: Values, n: int) -> Array:
    """Return the (2, 2) expectation that scales a subject's Fisher information on the
    skewness and the fixed effects, under a heavy tail.

    It is ``E(g·g'·m)/n`` for a subject of ``n`` rows with the squared Mahalanobis
    distance ``m``. ``g`` holds ``E(√u|y)`` and ``E(u|y)``, the posterior moments of the
    latent mixing weight that multiply the two scores. ``values`` holds the tail's
    parameters. The integral is by the trapezoid rule in ``log m``.
    """
    z = np.linspace(-1, 1, 1601) * np.arcsinh(150 * np.sqrt(n))
    log_m = np.log(n) + np.sinh(z) * 2 / np.sqrt(n)
    m = np.exp(log_m)
    log_kernel, weights = _weights(tail, values, np.array([n]), m)
    log_mass = log_kernel + n / 2 * log_m
    mass = np.exp(log_mass - log_mass.max()) * np.cosh(z)
    return weights * (m * mass) @ weights.T / (n * mass.sum())


def _first_order(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Return the efficient score for testing the random effects' skewness under a heavy
    tail, and its information matrix.

    ``point`` holds the symmetric fit's parameter values. Both results are adjusted for
    the estimation of β, and are in the original units of the random effects.
    """
    spec = problem.spec
    values = unpack(point.tail)
    q = problem.spec.q
    # Centring moves the location too, which matters only if X does not span Z.
    shift = float(spec.tail.prior_moment(-0.5, values)) if spec.center else 0.0
    centring = np.array([[1.0, -shift if np.isfinite(shift) else 0.0], [0.0, 1.0]])
    kind = np.repeat([0, 1], [q, spec.p])  # Which weight each of [Z X] takes.
    score = np.zeros(len(kind))
    information = np.zeros((len(kind), len(kind)))
    for chunk in problem.panel.chunks:
        forms = forms_at(spec, chunk, point)
        sizes = chunk.observed.sum(axis=0)
        weights = centring @ _weights(spec.tail, values, sizes, forms.mahalanobis)[1]
        score += (weights[kind] * forms.residual[:-1]).sum(axis=-1)
        distinct, place = np.unique(sizes, return_inverse=True)
        products = np.array([_weight_products(spec.tail, values, n) for n in distinct])
        information += _information(
            forms, (centring @ products @ centring.T)[place], kind
        )
    score, information = efficient(score, information, np.arange(q))
    root = spec.scaling.random_root
    return root.T @ score, root.T @ information @ root


def _information(forms: Forms, products: Array, kind: Array) -> Array:
    """Return the Fisher information on the random effects' skewness and the fixed
    effects, from one batch of subjects.

    It is ``Σ F'V⁻¹F`` for the design columns ``F = [Z X]``, whose cross-products are in
    ``forms``. To allow for the heavy tail, each subject's ZZ, ZX and XX blocks are
    multiplied by its entries of ``products``, (N, 2, 2). ``kind`` is 0 for a column of
    ``Z``, and 1 for a column of ``X``.
    """
    grams = [
        forms.weighted_gram(products[:, i, j]) for i, j in ((0, 0), (0, 1), (1, 1))
    ]
    return np.choose(kind[:, None] + kind, [gram[:-1, :-1] for gram in grams])
