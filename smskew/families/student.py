"""The t tail: ``u ~ Gamma(ν/2, rate ν/2)``.

With ``s = ν + n`` and ``T`` Student's distribution function,

    K = Γ(s/2)/Γ(ν/2) · (ν/2)^(−n/2) · (1 + m/ν)^(−s/2) · 2T_s(a·√(s/(ν + m)))
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from smskew.families.power import PowerTail, log_spacing
from smskew.families.tail import NORMAL_PENALTY_E2, Moments, Tail, Values, shape_penalty
from smskew.numerics.arrays import Array, Indices
from smskew.numerics.special import (
    LOG_2,
    log_gamma_peak,
    log_gamma_ratio,
    t_logpdf,
)
from smskew.numerics.student_table import shifted_t_logcdf
from smskew.storage.record import recorded


def _by_size(function: Callable[[Array], Array], n: Array, nu: Array) -> Array:
    """Return ``function(n)`` for subjects' row counts ``n``, saving time by computing
    it once per count.

    That shortcut is taken only for many subjects who share the degrees of freedom
    ``nu``.
    """
    is_shared = (
        np.ndim(n) == 1 and n.dtype.kind == "i" and np.shape(nu)[-1:] in ((), (1,))
    )
    if (
        is_shared
        and len(n) > 50
        and (most := n.max()) - (least := n.min()) < len(n) / 2
    ):
        return function(np.arange(least, most + 1)).take(n - least, axis=-1)
    return function(n)


@recorded("t tail")
@dataclass(frozen=True)
class StudentTail(PowerTail):
    """The t tail, whose latent mixing weight is Gamma(ν/2, rate ν/2)."""

    name = "t"
    moments_per_nu = 1.0
    sine_power = 2
    _severe_starts = ((1.2,),)

    def log_kernel(self, n: Array, m: Array, a: Array | None, values: Values) -> Array:
        """Return the factor of a subject's log density that depends on the t tail.

        It is the log of ``E[u^(n/2) exp(−um/2)·2Φ(√u·a)]`` over the latent mixing
        weight ``u``, which is Gamma(ν/2, rate ν/2). ``n`` is the subject's row count,
        ``m`` its squared Mahalanobis distance, and ``a`` its skewness argument (None
        for no skewness).
        """
        (nu,) = values
        exists = nu + n > 0
        if not exists.all():
            finite = self.log_kernel(np.where(exists, n, 0), m, a, values)
            return np.where(exists, finite, np.inf)
        constant = _by_size(lambda n: log_gamma_ratio(nu / 2, n / 2), n, nu)
        symmetric = constant - (nu + n) / 2 * np.log1p(m / nu)
        if a is None:
            return symmetric
        return (
            symmetric
            + LOG_2
            + shifted_t_logcdf(nu, n, a * np.sqrt((nu + n) / (nu + m)))
        )

    def moments(self, n: Array, m: Array, a: Array | None, values: Values) -> Moments:
        """Return the t tail's term of each subject's log density, and the posterior
        moments of the latent mixing weight ``u`` that its derivatives need.

        These are the means of ``u``, ``u²`` and, with skewness, ``√u·R`` and ``u√u·R``
        for ``R = φ(√u·a)/Φ(√u·a)``. ``n`` is the subject's row count, ``m`` its squared
        Mahalanobis distance, and ``a`` its skewness argument (None for no skewness).
        """
        # Integration by parts gives every moment from one distribution function.
        (nu,) = values
        df = nu + n
        rate = nu + m
        symmetric = self.log_kernel(n, m, None, values)
        if a is None:
            weight = df / rate
            return Moments(symmetric, weight, weight * (df + 2) / rate)
        root = np.sqrt(df / rate)
        log_cdf = shifted_t_logcdf(nu, n, a * root)
        peak = _by_size(lambda n: t_logpdf(nu + n, np.zeros(1)), n, nu)
        mills = root * np.exp(peak - (df + 1) / 2 * np.log1p(a * a / rate) - log_cdf)
        weighted_mills = mills * (df + 1) / (rate + a * a)
        weight = (df + a * mills) / rate
        squared = ((df + 2) * weight + a * weighted_mills) / rate
        return Moments(
            symmetric + LOG_2 + log_cdf, weight, squared, mills, weighted_mills
        )

    def weight_nodes(
        self, n: Array, m: Array, values: Values, place: Indices
    ) -> tuple[Array, Array]:
        """Return log nodes and log masses of a trapezoid rule over the Gamma(ν/2, rate
        ν/2) mixing weight ``u``, evenly spaced in ``log u``.

        ``place``, (K, 1), says which nodes are wanted, counting down from the largest
        ``u``. They cover the posterior of a subject with ``n`` rows and squared
        Mahalanobis distance ``m``.
        """
        (nu,) = values
        shape = (nu + n) / 2
        step = log_spacing(shape)
        top = np.log1p(np.sqrt(54 / shape) + 27 / shape)
        s = top + np.log1p((n - m) / (nu + m)) - place * step
        return s, np.log(step) + log_gamma_peak(nu / 2) + nu / 2 * (s - np.expm1(s))

    def weight_score(self, log_u: Array, values: Values) -> Array:
        """Return the derivative in ν of the Gamma(ν/2, rate ν/2) log density of the
        mixing weight, at ``log_u``.
        """
        half = values[0] / 2
        return (np.log(half) - special.digamma(half) + log_u - np.expm1(log_u)) / 2

    def weight_rule(
        self, n: Array, m: Array, values: Values, count: int
    ) -> tuple[Array, Array]:
        """Return log nodes and log masses of a ``count``-point Gauss rule for
        integrating over each subject's gamma mixing weight.

        The nodes lie on a last axis, and are placed to suit the weight's posterior.
        ``n`` is the subject's row count, and ``m`` its squared Mahalanobis distance.
        """
        # m only rescales the weight, so subjects with as many rows share a rule.
        (nu,) = values
        (sizes, which) = np.unique(n, return_inverse=True)
        rule_by_size = super().weight_rule(sizes, np.zeros(1), values, count)
        log_u, masses = (part[..., which, :] for part in rule_by_size)
        change = -np.log1p(m / nu)[..., None]
        nu = nu[..., None]
        masses = masses + nu / 2 * (change - np.exp(log_u) * np.expm1(change))
        return log_u + change, masses

    def sample(self, rng: np.random.Generator, size: int, values: Values) -> Array:
        """Draw ``size`` latent mixing weights from Gamma(ν/2, rate ν/2)."""
        (nu,) = values
        return rng.gamma(nu / 2, 2 / nu, size)

    def sample_symmetric(
        self, rng: np.random.Generator, n: Array, m: Array, values: Values
    ) -> Array:
        """Draw each subject's mixing weight from its gamma posterior without skewness.

        ``n`` is the subject's row count, and ``m`` its squared Mahalanobis distance.
        """
        (nu,) = values
        return rng.standard_gamma((nu + n) / 2, m.shape) * 2 / (nu + m)

    def symmetric_quantile(self, p: Array, n: Array, m: Array, values: Values) -> Array:
        """Return the ``p`` quantiles of a standardised new response, given a subject's
        data under a symmetric t model.

        It is a t with ``ν + n`` degrees of freedom times ``√((ν + m)/(ν + n))``. ``n``
        is the subject's row count, and ``m`` its squared Mahalanobis distance.
        """
        (nu,) = values
        return special.stdtrit(nu + n, p) * np.sqrt((nu + m) / (nu + n))

    def skew_penalty(self, shape_squared: Array, values: Values) -> Array:
        """Return Azzalini and Arellano-Valle's (2013) log-likelihood penalty for the
        skew-t, which keeps the estimated skewness λ finite.

        ``shape_squared`` is λ'λ, and ``values`` holds the degrees of freedom.
        """
        (nu,) = values
        e1 = (nu + 2) * (nu + 3) / (3 * (nu + 1) ** 2)
        e2 = NORMAL_PENALTY_E2 * (1 + 4 / (nu + np.euler_gamma))
        return shape_penalty(shape_squared, e1, e2)

    def elliptical_information(self, n: Array, values: Values) -> tuple[Array, ...]:
        """Return the constants in the multivariate t model's Fisher information, for
        subjects with ``n`` rows.

        The first two scale the normal model's information on the mean and dispersion.
        The others give the cross term with ν, (1, N), and ν's own, (1, 1, N); they are
        empty if ν is fixed.
        """
        # Lin (2008), appendix A.
        (nu,) = values
        df = nu + n
        shrink = df / (df + 2)
        cross = 2 / (df * (df + 2))
        trigamma = special.polygamma(1, nu / 2) - special.polygamma(1, df / 2)
        of_nu = trigamma / 4 - n * (df + 4) / (2 * nu * df * (df + 2))
        t = len(self.free)
        return shrink, shrink, -cross[None][:t], of_nu[None, None][:t, :t]


@recorded("t tail by row")
@dataclass(frozen=True)
class RowStudentTail(StudentTail):
    """The tail of errors that are independent t variables, with a weight per row."""

    name = "independent-t"
    by_row = True
    uncorrelated = ""

    def with_errors(self) -> Tail:
        """Return the ordinary t tail with the same ν, in which a subject's random
        effects and errors share one mixing weight.
        """
        return StudentTail(self.fixed, self.needs_mean)

    def of_rows(
        self, rng: np.random.Generator, weight: Array, n: int, values: Values
    ) -> Array:
        """Draw an independent gamma mixing weight for each of every subject's ``n``
        rows, to simulate errors.

        ``weight``, the subjects' own weights, gives only the shape: (n, *weight.shape).
        """
        return self.sample(rng, n * weight.size, values).reshape(n, *weight.shape)
