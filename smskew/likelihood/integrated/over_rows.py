"""The density where each row's error has a weight of its own, and so is Student's t.

    f(e) = E[ Π t(eⱼ − zⱼ'Lx) · 2Φ(G'x/√(1 − G'G)) ]

over a standard normal ``x`` in one or two dimensions. A t density is not log-concave,
so rows that disagree give the integrand several peaks. These are found by reweighted
least squares from several starts. The subintervals end at each of them, and at the
effects' edge, so that none can hide. The derivatives are those of ``over_effects``.
"""

import numpy as np
from scipy import special

from smskew.likelihood.integrated.over_effects import Multiplier, by_parameters
from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.numerics.arrays import Array, Indices, apply, apply_transposed, dot, gram
from smskew.numerics.quadrature import Rule, integrate
from smskew.numerics.special import LOG_2, LOG_2PI, log_gamma_ratio, mills_ratio

#: The rounds of reweighted least squares that locate the integrand's peaks.
_SWEEPS = 8
#: The greatest slope of the argument of Φ at the effects' edge.
_STEEPEST = 1e7
#: The most numbers in one array of the integrand, which bounds memory.
_CELLS = 1 << 16


def row_weights(errors: Array, nu: Array) -> Array:
    """Return the posterior mean (ν + 1)/(ν + e²) of each observation's latent mixing
    weight, given its standardised Student's t error e.
    """
    return (nu + 1) / (nu + errors * errors)


class OverRows:
    """The integral over some subjects' random effects, for independent t errors."""

    def __init__(self, subjects: Whitened, rule: Rule) -> None:
        self.subjects = subjects
        self.nu = subjects.values[0]
        self.rule = rule
        self.spanned = np.einsum("nam,abm->nbm", subjects.z, subjects.root)
        self.n = subjects.observed.sum(axis=0)
        self.q = len(subjects.root)
        self.cut = subjects.truncation[:1].sum(axis=(0, 1))
        self.slack = np.sqrt(np.maximum(1 - self.cut**2, _STEEPEST**-2))
        self.slant = self.cut / self.slack
        self.constant = self.n * log_gamma_ratio(self.nu / 2, 0.5)
        self.constant -= (self.n + self.q) * LOG_2PI / 2

    def _height(self, i: Indices, x: Array) -> tuple[Array, Array]:
        """Return the log joint density of the data and random effects under t errors,
        less a constant, (K, P), and the errors, (n, K, P), at quadrature nodes.

        ``x`` holds K values of the standardised effects for the P subjects ``i``, (q,
        K, P).
        """
        errors = self.subjects.residual[:, None, i]
        nu = self.nu[i]
        for a, effect in enumerate(x):
            errors = errors - self.spanned[:, a][:, None, i] * effect
        height = -(nu + 1) / 2 * np.log1p(errors * errors / nu).sum(axis=0)
        height -= (x * x).sum(axis=0) / 2
        if self.subjects.truncation.size:
            height += LOG_2 + special.log_ndtr(self.slant[i] * x[0])
        return height, errors

    def _normal(self, weights: Array, residual: Array) -> tuple[Array, Array]:
        """Return the standardised random effects' posterior mean and covariance if the
        errors were normal with the precisions ``weights``.

        This is one step of the reweighted least squares that finds the posterior's
        modes. The shapes are (..., q, M) and (..., q, q, M).
        """
        weighted = self.spanned * weights[..., None, :]
        precision = np.moveaxis(gram(weighted, self.spanned), -1, -3) + np.eye(self.q)
        covariance = np.moveaxis(np.linalg.inv(np.nan_to_num(precision)), -3, -1)
        mean = apply(covariance, apply_transposed(weighted, residual))
        link = covariance[..., 0, :] * self.slant
        link /= np.sqrt(1 + link[..., :1, :] * self.slant)
        a = mean[..., :1, :] * link[..., :1, :] / covariance[..., :1, 0, :]
        mills = mills_ratio(a)
        lost = np.clip(mills * (a + mills), 0, 1 - 1e-6) * link
        return mean + link * mills, covariance - lost[..., None, :] * link[
            ..., None, :, :
        ]

    def _peaks(self) -> tuple[Array, Array]:
        """Return the modes of each subject's random-effects posterior, (modes, q, M),
        and its approximate covariance at the highest, (q, q, M), to place the
        quadrature.

        Student's t errors can give several modes. The highest comes first, and replaces
        any that is negligible or the same as it.
        """
        e = self.subjects.residual
        seen = self.subjects.observed
        errors = e - apply(self.spanned, self._normal(1.0 * seen, e)[0])
        early = seen.cumsum(axis=0) <= self.n / 2
        subsets = [seen, errors > 0, errors < 0, *[early, ~early] * (self.q - 1)]
        weights = np.array([*subsets, row_weights(e, self.nu)]) * seen
        for _ in range(_SWEEPS):
            means, squares = self._normal(weights, e)
            weights = row_weights(e - apply(self.spanned, means), self.nu)
        everyone = np.arange(len(self.n))
        heights = self._height(everyone, means.swapaxes(0, 1))[0]
        best = np.nan_to_num(heights, nan=-np.inf).argmax(axis=0)
        top = means[best, :, everyone].T
        square = squares[best, ..., everyone].T
        apart = dot(means - top, np.linalg.solve(square.T, (means - top).T).T)
        rival = (apart > 4) & (heights > heights[best, everyone] - self.rule.depth)
        others = np.where(rival[:, None], means, top)[rival.any(axis=1)]
        return np.concatenate([top[None], others]), square

    def _line(
        self,
        integrand: Multiplier,
        marks: Array,
        spread: Array,
        negligible: Array | float = -np.inf,
    ) -> tuple[Array, Array]:
        """Integrate over one random effect by adaptive quadrature, and return the log
        integral and the means of the statistics that ``integrand`` gives with its log.

        The range is split at the ``marks``, (marks, P), such as the modes. A sinh
        transform gathers the nodes about the first, on the scale of ``spread``. A log
        integral far below ``negligible`` need not be accurate.
        """
        centre = marks[0]
        width = 2.5 * spread
        reach = np.sqrt(2 * self.rule.depth) + 1
        ends = [
            marks.min(axis=0, initial=0) - reach,
            marks.max(axis=0, initial=0) + reach,
        ]
        edges = np.arcsinh((np.sort(np.vstack([marks, ends]), axis=0) - centre) / width)

        def drawn_in(i: Indices, y: Array) -> tuple[Array, Array]:
            """Return the log integrand, with its Jacobian, and its statistics, after
            the sinh change of variable that gathers the nodes ``y`` about the mode.
            """
            heights, statistics = integrand(i, centre[i] + width[i] * np.sinh(y))
            return heights + np.log(width[i] * np.cosh(y)), statistics

        block = max(_CELLS // len(self.spanned) // self.rule.nodes, 1)
        return integrate(drawn_in, edges, self.rule, negligible, block)

    def _integrate(self, integrand: Multiplier) -> tuple[Array, Array]:
        """Integrate over each subject's one or two random effects by adaptive
        quadrature, and return its log density and the posterior means of some
        statistics.

        ``integrand`` gives the log integrand and those statistics, as functions of the
        standardised effects.
        """
        everyone = np.arange(len(self.n))
        peaks, square = self._peaks()
        marks = peaks[:, 0]
        spread = np.sqrt(square[0, 0])
        if (steep := np.abs(self.slant) * spread > 1).any():
            sides = np.array([[-6], [6]]) / np.where(steep, self.slant, 1)
            marks = np.vstack([marks, np.where(steep, sides, marks[0])])
        tilt = square[0, -1] / square[0, 0]
        narrow = np.sqrt(square[-1, -1] - tilt * square[0, -1] * (self.q - 1))
        typical = self._height(everyone, peaks[0][:, None])[0][0] + np.log(narrow)

        def across(i: Indices, first: Array) -> tuple[Array, Array]:
            """Return the log integrand and its statistics at the values ``first`` of
            the first random effect, with any second effect integrated out.
            """
            if self.q == 1:
                return integrand(i, first[None])
            who = np.tile(i, len(first))
            along = first.ravel()

            def slice_of(j: Indices, x: Array) -> tuple[Array, Array]:
                """Return the log integrand and its statistics at the values ``x`` of
                the second random effect, with the first held fixed.
                """
                return integrand(who[j], np.stack([along[j] + 0 * x, x]))

            second_marks = peaks[:, 1, who] + tilt[who] * (along - peaks[:, 0, who])
            value, means = self._line(slice_of, second_marks, narrow[who], typical[who])
            return value.reshape(first.shape), means.reshape(len(means), *first.shape)

        value, means = self._line(across, marks, spread)
        return value + self.constant, means

    def average(self, factor: Multiplier) -> tuple[Array, Array]:
        """Integrate each subject's likelihood times an extra factor over its random
        effects, as for a new observation's distribution function.

        ``factor`` gives its own log and some statistics, as functions of the effects.
        Return the log integral, and those statistics' means under the integrand.
        """

        def integrand(i: Indices, x: Array) -> tuple[Array, Array]:
            """Return the log of the likelihood's integrand times the extra factor, and
            the factor's statistics, at standardised effects ``x`` of subjects ``i``.
            """
            effects = np.einsum("abp,bkp->akp", self.subjects.root[..., i], x)
            extra, statistics = factor(i, effects)
            return self._height(i, x)[0] + extra, statistics

        return self._integrate(integrand)

    def run(self, want: Want) -> Integral:
        """Return each subject's log density under independent Student's t errors, by
        quadrature over its random effects.

        ``want`` asks for the value alone, or also for its gradients, or for the random
        effects' posterior moments.
        """
        if want is Want.GRADIENT:
            return self._gradient()
        if want is Want.VALUE:
            return Integral(
                self._integrate(lambda i, x: (self._height(i, x)[0], x[:0]))[0]
            )

        def powers(i: Indices, x: Array) -> tuple[Array, Array]:
            """Return the log integrand at standardised effects ``x`` of subjects ``i``,
            and what is to be averaged: ``x``, its products and the rows' mixing
            weights.
            """
            height, errors = self._height(i, x)
            weights = row_weights(errors, self.nu[i])
            return height, np.concatenate([x, *(x[:, None] * x), weights])

        value, means = self._integrate(powers)
        q = self.q
        root = self.subjects.root
        nu = self.nu
        mean, square, weights = np.split(means, [q, q + q * q])
        square = square.reshape(q, q, len(nu)) - mean[:, None] * mean
        return Integral(
            value,
            mean=apply(root, mean),
            covariance=np.einsum("abm,bcm,dcm->adm", root, square, root),
            weight=dot(weights, self.subjects.observed) / np.maximum(self.n, 1),
            inflation=np.where(nu > 2, nu / (nu - 2), np.inf),
            row_weights=weights,
        )

    def _gradient(self) -> Integral:
        """Return each subject's log density under t errors, with its derivatives in the
        residuals and in the random effects' dispersion and skewness.
        """
        z = self.subjects.z
        n = len(self.spanned)

        def integrand(i: Indices, x: Array) -> tuple[Array, Array]:
            """Return the log integrand at standardised effects ``x`` of subjects ``i``,
            and the terms whose posterior means make up the log density's gradient.
            """
            height, errors = self._height(i, x)
            weights = row_weights(errors, self.nu[i])
            pulls = weights * errors
            bends = weights - 2 / (self.nu[i] + 1) * pulls * pulls
            w = np.einsum("nap,nkp->akp", z.take(i, axis=-1), pulls)
            skewed_effect = x[: self.subjects.truncation.shape[1]]
            skewing = self.cut[i] * skewed_effect + self.slack[i] * mills_ratio(
                self.slant[i] * skewed_effect
            )
            products = w[:, None] * np.concatenate([w, skewing])
            return height, np.concatenate([pulls, bends, *products])

        value, means = self._integrate(integrand)
        derivatives = by_parameters(self.subjects, *np.split(means, [n, 2 * n]))
        return Integral(value, *derivatives, 0 * value)


class RowsAlone(OverRows):
    """The density of some subjects who have no random effect to integrate over."""

    def _integrate(self, integrand: Multiplier) -> tuple[Array, Array]:
        """Return each subject's log density and the statistics that ``integrand``
        gives, by evaluating it once, as there are no random effects to integrate over.
        """
        value, means = integrand(np.arange(len(self.n)), np.zeros((0, 1, len(self.n))))
        return value[0] + self.constant, means[:, 0]
