"""The density where each row's error has a skewing variable of its own.

An error ``r`` has the density ``2φ(r)Φ(λr)``. The Gaussian factors combine, which
leaves

    f(e) = 2^(n+s) · φ(e; V) · E[ Π Φ(λ(eⱼ − zⱼ'Lx)) · Φ_s(G'x; I − G'G) ]

over the ``x`` that a normal model has given ``e``. That is integrated in the standard
coordinates ``y`` of that normal, in one or two dimensions. The integrand is
log-concave, and the subintervals end wherever a Φ is steep.

With ``w`` the gradient in ``b`` of the errors' log density and ``H`` its Hessian,
``log f`` has the derivative ``E(ww' + H)/2`` in Γ, which holds however sharp the
effects' edge.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.numerics.arrays import (
    Array,
    Indices,
    apply,
    apply_transposed,
    cholesky,
    diagonal,
    dot,
    gram,
    solve_lower,
)
from smskew.numerics.orthant import BULK, log_orthant
from smskew.numerics.probits import Probits
from smskew.numerics.quadrature import Rule
from smskew.numerics.special import LOG_2, LOG_2PI, log_ndtr

#: A function of some subjects, (P,), and their effects, (q, K, P). It returns the log
#: of a further factor of the integrand, and statistics to average, (S, K, P). The
#: factor must lie between 1e-3 and about 1.
Multiplier = Callable[[Indices, Array], tuple[Array, Array]]
#: The least variance of a skewing variable, which stands in for zero.
_SLACK = 1e-20


def shape_of(loading: Array) -> Array:
    """Return the skew-normal shape λ of errors with the given skew loading.

    It is at most 3e5 in size, where the density is within 1e-7 of its limit.
    """
    return loading / np.sqrt(np.maximum((1 - loading) * (1 + loading), 1e-11))


def _affine(offset: Array, slopes: Array, i: Indices, y: Array) -> Array:
    """Return the linear function ``offset + slopes·y`` at the quadrature nodes ``y`` of
    the subjects ``i``, to turn nodes into errors or random effects.

    ``offset`` is (a, M), ``slopes`` (a, q, M), ``y`` (q, K, P) and the result (a, K,
    P).
    """
    offset = offset.take(i, axis=-1)
    slopes = slopes.take(i, axis=-1)
    # Only the last coordinate varies within a panel.
    start = offset + apply(slopes[:, :-1], y[:-1, 0])
    return start[:, None] + slopes[:, -1, None] * y[-1]


class OverEffects:
    """The integral over some subjects' random effects, for errors skewed by row."""

    def __init__(self, subjects: Whitened, rule: Rule) -> None:
        self.subjects = subjects
        self.rule = rule
        self._sharpen()
        subjects = self.subjects
        q, s, _ = subjects.truncation.shape
        unit = np.eye(q)[..., None]
        n = subjects.observed.sum(axis=0)
        spanned = np.einsum("nam,abm->nbm", subjects.z, subjects.root)
        # x = centre + lower·y, with the first of x a function of the first of y.
        backwards = cholesky((gram(spanned, spanned) + unit)[::-1, ::-1])
        lower = solve_lower(backwards, unit + 0 * backwards).swapaxes(0, 1)[::-1, ::-1]
        pull = apply_transposed(spanned, subjects.residual)
        centre = apply(lower, apply_transposed(lower, pull))
        self.residual = subjects.residual - apply(spanned, centre)
        self.gaussian = (
            (n + s) * LOG_2
            - (
                (n + q) * LOG_2PI
                + dot(centre, centre)
                + dot(self.residual, self.residual)
            )
            / 2
            + np.log(diagonal(lower)).sum(axis=0)
        )
        self.shape = shape_of(subjects.loading)
        self.padding = 40.0 * ~subjects.observed
        # Each as an offset and slopes in y: the errors, the effects and T's mean.
        self.errors = self.residual, -np.einsum("nam,abm->nbm", spanned, lower)
        self.effects = (
            apply(subjects.root, centre),
            gram(subjects.root.swapaxes(0, 1), lower),
        )
        self.skewing = (
            apply_transposed(subjects.truncation, centre),
            gram(subjects.truncation, lower),
        )
        self.doubt = np.eye(s)[..., None] - gram(
            subjects.truncation, subjects.truncation
        )
        self.doubt *= np.abs(self.doubt) > 1e-15
        self.bulk = np.full(len(n), BULK)
        self.probits = self._probits(centre, lower)

    def _sharpen(self) -> None:
        """Treat nearly infinite skewness of the random effects as exactly infinite, in
        place, where the quadrature could not tell the difference.

        The steep factor Φ in their density then becomes a step, which is easier to
        integrate.
        """
        truncation = self.subjects.truncation.copy()
        squares = (truncation[0] ** 2).sum(axis=0)
        seen = (
            np.einsum("nam,am->nm", self.subjects.z, self.subjects.root[:, 0]) ** 2
        ).sum(axis=0)
        sharp = (1 - squares) * (1 + seen) < np.exp(-self.rule.depth) / 10
        truncation[0] /= np.sqrt(np.where(sharp, squares, 1.0))
        self.subjects = replace(self.subjects, truncation=truncation)

    def _probits(self, centre: Array, lower: Array) -> Probits:
        """Describe the normal distribution functions Φ in the integrand over the random
        effects, so that the quadrature can split its range where they are steep.

        There is one for each row's skewed error and one for each skewing variable of
        the effects, with a kink where the first standardised effect is 0. Those effects
        are ``centre + lower·y``, for the integration variable ``y``.
        """
        (offset, slopes) = self.skewing
        truncation = self.subjects.truncation
        spread = np.sqrt(np.maximum(diagonal(self.doubt), _SLACK))
        rows = self.shape * self.errors[1]
        # Along each x, Φ_s is as steep as this; the rows of G are orthogonal.
        squares = (truncation**2).sum(axis=1)
        steep = np.sqrt(squares / np.maximum(1 - squares, _SLACK))[:, None] * lower
        # If all of T grows with the first x, nothing lies beyond the kink.
        side = (truncation[0] >= 0).all(axis=0) * 1.0 - (truncation[0] <= 0).all(axis=0)
        return Probits(
            np.concatenate(
                [self.shape * self.residual + self.padding, offset / spread]
            ),
            np.concatenate([rows, slopes / spread[:, None]]),
            -centre[0] / lower[0, 0],
            1 / np.maximum(steep[0, 0], 1e-8),
            side,
            (rows**2).sum(axis=0) + (steep[1:] ** 2).sum(axis=0),
        )

    def _height(self, i: Indices, y: Array, order: int = 0) -> tuple[Array, ...]:
        """Return the log of the likelihood's integrand over the random effects, less a
        constant, at the quadrature nodes ``y`` of the subjects ``i``.

        After it come the errors, the arguments of their skewing factors Φ, the logs of
        those Φs, and the mean of the effects' skewing variables T. With ``order=1`` the
        logs are always by row, and T's mean is conditional on T > 0, as a gradient
        needs.
        """
        errors = _affine(*self.errors, i, y)
        argument = self.shape[i] * errors + self.padding[:, None, i]
        if order or len(argument) > 40 or not argument.min(initial=0) > -25:
            logs = log_ndtr(argument)
        else:  # Fewer logs. The product underflows only where nothing is left.
            logs = np.log(special.ndtr(argument).prod(axis=0, keepdims=True))
        skewing = _affine(*self.skewing, i, y)
        doubt = self.doubt[:, :, None, i]
        inside, psi, _ = log_orthant(skewing, doubt, order, self.bulk[i])
        if order:
            skewing = skewing + (doubt * psi).sum(axis=1)
        return (
            logs.sum(axis=0) + inside - (y * y).sum(axis=0) / 2,
            errors,
            argument,
            logs,
            skewing,
        )

    def average(self, factor: Multiplier) -> tuple[Array, Array]:
        """Integrate each subject's likelihood times an extra factor over its random
        effects, as for a new observation's distribution function.

        ``factor`` gives its own log and some statistics, as functions of the effects.
        Return the log integral, and those statistics' means under the integrand.
        """

        def integrand(i: Indices, y: Array) -> tuple[Array, Array]:
            """Return the log of the likelihood's integrand times the extra factor, and
            the factor's statistics, at quadrature nodes ``y`` of subjects ``i``.
            """
            extra, statistics = factor(i, _affine(*self.effects, i, y))
            return self._height(i, y)[0] + extra, statistics

        return self._integrate(integrand, steep=True)

    def _integrate(
        self, integrand: Multiplier, steep: bool = False
    ) -> tuple[Array, Array]:
        """Integrate over each subject's random effects by adaptive quadrature, and
        return its log density and the posterior means of some statistics.

        ``integrand`` gives the log integrand and those statistics at the nodes.
        ``steep`` says that it has an extra factor, which may be arbitrarily steep.
        """
        probits = self.probits
        everyone = np.arange(len(self.shape))
        if steep:
            probits = replace(probits, steepness=probits.steepness + np.inf)
        centre = probits.normal[0][:, None]
        probits.recentre(
            lambda i, y: self._height(i, y)[0], self._truncated(centre) < -3
        )
        height = self._height(everyone, centre)[0][0]
        # Only a subject far beyond the effects' edge needs Φ₂ in its tail.
        self.bulk = BULK * (self._truncated(centre) < -9)
        value, means = probits.integrate(integrand, height, self.rule)
        return value + self.gaussian, means

    def _truncated(self, y: Array) -> Array:
        """Return the log probability that the random effects' latent skewing variables
        are positive, given the effects, (M,): the log of their skewing factor Φ.

        ``y`` holds one value of the standardised effects for each subject, (q, 1, M).
        """
        skewing = _affine(*self.skewing, np.arange(y.shape[-1]), y)[:, 0]
        return log_orthant(skewing, self.doubt, 0)[0]

    def run(self, want: Want) -> Integral:
        """Return each subject's log density under independent skew-normal errors, by
        quadrature over its random effects.

        ``want`` asks for the value alone, or also for its gradients, or for the random
        effects' posterior moments.
        """
        if want is Want.GRADIENT:
            return self._gradient()
        if want is Want.VALUE:
            return Integral(
                self._integrate(lambda i, y: (self._height(i, y)[0], y[:0]))[0]
            )

        def powers(i: Indices, y: Array) -> tuple[Array, Array]:
            """Return the log integrand at quadrature nodes ``y`` of subjects ``i``, and
            ``y`` with its products, for the effects' posterior mean and covariance.
            """
            return self._height(i, y)[0], np.concatenate([y, *(y[:, None] * y)])

        value, means = self._integrate(powers)
        (offset, slopes) = self.effects
        q = len(self.effects[0])
        square = means[q:].reshape(q, q, -1) - means[:q, None] * means[:q]
        return Integral(
            value,
            mean=offset + apply(slopes, means[:q]),
            covariance=np.einsum("abm,bcm,dcm->adm", slopes, square, slopes),
            weight=np.ones_like(value),
            inflation=np.ones_like(value),
        )

    def _gradient(self) -> Integral:
        """Return each subject's log density, with its derivatives in the residuals, the
        effects' dispersion and skewness, and the errors' skewness.
        """
        z = self.subjects.z
        shape = self.shape
        (n, q, _) = z.shape
        s = len(self.doubt)

        def integrand(i: Indices, y: Array) -> tuple[Array, Array]:
            """Return the log integrand at quadrature nodes ``y`` of subjects ``i``, and
            the terms whose posterior means make up the log density's gradient.
            """
            height, errors, argument, logs, skewing = self._height(i, y, 1)
            mills = np.exp(-logs - (argument * argument + LOG_2PI) / 2)
            out = np.empty((2 * n + 1 + q * (q + s), *height.shape))
            np.subtract(errors, shape[i] * mills, out=out[:n])
            np.multiply(mills, argument + mills, out=out[n : 2 * n])
            np.einsum("nkp,nkp->kp", errors, mills, out=out[2 * n])
            w = np.einsum("nap,nkp->akp", z.take(i, axis=-1), out[:n])
            products = out[2 * n + 1 :].reshape(q, q + s, *height.shape)
            np.multiply(w[:, None], np.concatenate([w, skewing]), out=products)
            return height, out

        value, means = self._integrate(integrand)
        curvature = 1 + shape**2 * means[n : 2 * n]
        derivatives = by_parameters(
            self.subjects, means[:n], curvature, means[2 * n + 1 :]
        )
        return Integral(value, *derivatives, means[2 * n] * (1 + shape**2) ** 1.5)


def by_parameters(
    subjects: Whitened, pulls: Array, curvature: Array, products: Array
) -> tuple[Array, Array, Array]:
    """Return each subject's log density's derivatives in its residuals, the random
    effects' dispersion Γ, and their skewness loadings A.

    The arguments are posterior means over the random effects. ``pulls`` and
    ``curvature`` are those of minus the first and second derivatives of each error's
    log density. ``products`` is that of ``w·[w' T']``, where ``w`` is the gradient of
    the errors' log density in the effects, and ``T`` holds the half-normal skewing
    variables.
    """
    z = subjects.z
    (q, s, count) = subjects.truncation.shape
    products = products.reshape(q, q + s, count)
    by_dispersion = (products[:, :q] - gram(z * curvature[:, None], z)) / 2
    by_loadings = products[:, q:] - 2 * gram(by_dispersion, subjects.loadings)
    return -pulls * subjects.observed, by_dispersion, by_loadings
