"""The density of skewed errors where there is no random effect to integrate over.

The whitened residuals ``r`` have the loadings ``g``, and a skewing variable has the
argument ``a = g'r/√(1 − g'g)``. If a subject has one, its density is the tail's kernel
``K(n, r'r, a)``. If each row has its own, each gives the normal density a factor 2Φ(a).
"""

import numpy as np
from scipy import special

from smskew.families import unpack
from smskew.likelihood.integrated.over_effects import Multiplier
from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.numerics.arrays import Array, dot
from smskew.numerics.special import LOG_2, LOG_2PI, mills_ratio
from smskew.parameters import Specification


class SkewedBySubject:
    """The density of subjects with no random effect, and one skewing variable each."""

    def __init__(self, spec: Specification, subjects: Whitened) -> None:
        self.spec = spec
        self.subjects = subjects

    def _skewing(self, a: Array) -> tuple[Array | None, Array | float]:
        """Return how skewness enters the density when a subject's errors share one
        half-normal skewing variable.

        ``a`` holds the arguments of the skewing factor Φ(a), (1, M). The results are
        the argument to integrate with the tail, and the log of any separate factor,
        here 0.
        """
        return a[0], 0.0

    def run(self, want: Want) -> Integral:
        """Return each subject's closed-form log density under skewed errors and no
        random effects.

        ``want`` asks for the value alone, or also for its gradients, or for the random
        effects' posterior moments.
        """
        subjects = self.subjects
        tail = self.spec.error_tail
        skewness = self.spec.error_skew
        r = subjects.residual
        values = unpack(subjects.values.T)
        n = subjects.observed.sum(axis=0)
        m = dot(r, r)
        along = skewness.by_variable(subjects.direction * r, 0)
        length = skewness.by_variable(subjects.direction**2, 0)
        slack = np.maximum(1 - length * subjects.loading**2, 1e-15)
        a = subjects.loading * along / np.sqrt(slack)
        constant = n * LOG_2PI / 2
        shared, log_factor = self._skewing(a)
        value = tail.log_kernel(n, m, shared, values) - constant + log_factor
        if want is Want.VALUE:
            return Integral(value)
        moments = tail.moments(n, m, shared, values)
        none = np.zeros((0, 0, len(m)))
        mills = mills_ratio(a) if moments.mills is None else moments.mills
        pull = mills * subjects.loading / np.sqrt(slack) * subjects.direction
        return Integral(
            value,
            by_residual=pull - moments.weight * r,
            by_dispersion=none,
            by_loadings=none,
            by_error=(mills * along / slack**1.5).sum(axis=0),
            mean=none.sum(axis=0),
            covariance=none,
            weight=moments.weight + 0 * m,
            inflation=tail.moment(-1, n, m, shared, values, moments.log_kernel),
        )


class SkewedByRow(SkewedBySubject):
    """The density of some subjects whose rows each have a skewing variable."""

    def _skewing(self, a: Array) -> tuple[Array | None, Array | float]:
        """Return how skewness enters the density of independent skew-normal errors.

        ``a`` holds each row's λ times its residual. The results are None, as the rows
        share no skewing variable, and each subject's sum of log 2Φ(a).
        """
        return None, (LOG_2 + special.log_ndtr(a)).sum(axis=0)

    def average(self, factor: Multiplier) -> tuple[Array, Array]:
        """Return the log of each subject's density times an extra factor, such as a new
        observation's distribution function, for forecasts.

        ``factor`` gives its own log and some statistics, which are the second result.
        With no random effects, there is nothing to average them over.
        """
        count = len(self.subjects.loading)
        extra, statistics = factor(np.arange(count), np.zeros((0, 1, count)))
        return self.run(Want.VALUE).value + extra[0], statistics[:, 0]
