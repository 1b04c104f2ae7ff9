"""A quick approximation where each row's error has its own skewing variable.

Expectation propagation (Minka, 2001) replaces each row's skew-normal density by the
normal one that gives its error the same mean and variance, given the other rows. The
model then has a closed form. At the fixed point, the derivatives in Γ and ``A`` are
those of that model. The search uses this, and the result is then corrected.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from smskew.families import HALF_NORMAL_MEAN, Normal
from smskew.likelihood.integrated.over_effects import shape_of
from smskew.likelihood.integrated.over_weight import OverWeight
from smskew.likelihood.integrated.subjects import Integral, Want, Whitened
from smskew.numerics.arrays import Array, apply
from smskew.numerics.special import LOG_2, mills_ratio

_MOST_SWEEPS = 60


def propagated(subjects: Whitened, tolerance: float) -> Integral:
    """Return each subject's approximate log density, with its derivatives.

    The sweeps end when no row's error moves by more than the tolerance.
    """
    mean = HALF_NORMAL_MEAN * subjects.loading * subjects.observed
    precision = 1 / (1 - mean**2)
    pull, centre, variance = mean * precision, *np.zeros((2, *mean.shape))
    active, last = np.arange(len(subjects.loading)), mean + np.inf
    for sweep in range(_MOST_SWEEPS):
        some, own = subjects.take(active), (slice(None), active)
        given = _normal_model(some, precision[own], pull[own], Want.MOMENTS)
        error = some.residual - apply(some.z, given.mean)
        doubt = np.einsum("nam,abm,nbm->nm", some.z, given.covariance, some.z)
        kept = np.maximum(1 - precision[own] * doubt, 1e-12)
        centre[own] = (error - pull[own] * doubt) / kept
        variance[own] = doubt / kept
        going = (np.abs(error - last[own]) > tolerance).any(axis=0)
        last[own], active = error, active[going]
        if not len(active) or sweep == _MOST_SWEEPS - 1:
            break
        own = (slice(None), active)
        tilted = _Tilted(some.take(np.flatnonzero(going)), centre[own], variance[own])
        share = 1.0 if sweep < 4 else 0.6  # Sharp rows overshoot together.
        for old, new in zip((precision, pull), tilted.normal(), strict=True):
            old[own] += share * (new - old[own])
    return _corrected(subjects, precision, pull, _Tilted(subjects, centre, variance))


def _normal_model(
    subjects: Whitened, precision: Array, pull: Array, want: Want
) -> Integral:
    root = np.sqrt(precision)
    white = replace(
        subjects,
        residual=subjects.residual * root - pull / root,
        z=subjects.z * root[:, None],
    )
    return OverWeight(white, Normal().tail, True, False).run(want, -np.inf)


class _Tilted:
    """Each row's skew-normal density times the normal that the rest give its error."""

    def __init__(self, subjects: Whitened, centre: Array, variance: Array) -> None:
        self.centre, self.variance = centre, variance
        self.shape = shape_of(subjects.loading) * subjects.observed
        self.mean, self.narrow = centre / (1 + variance), variance / (1 + variance)
        self.spread = np.sqrt(1 + self.shape**2 * self.narrow)
        self.argument = self.shape * self.mean / self.spread
        self.mills = mills_ratio(self.argument)
        self.slope = self.shape * self.mills / self.spread

    def normal(self) -> tuple[Array, Array]:
        """The precision, and precision times mean, that stand in for the row."""
        lost = np.clip(self.mills * (self.argument + self.mills), 0, 1)
        bend = lost * (self.shape / self.spread) ** 2
        rest = 1 - bend * self.narrow
        return 1 + bend / rest, (self.slope + bend * self.mean) / rest


def _corrected(
    subjects: Whitened, precision: Array, pull: Array, tilted: _Tilted
) -> Integral:
    model = _normal_model(subjects, precision, pull, Want.GRADIENT)
    centre, variance = tilted.centre, tilted.variance
    true = LOG_2 + special.log_ndtr(tilted.argument)
    true -= (np.log1p(variance) + centre * tilted.mean) / 2
    wide = 1 + precision * variance
    stand_in = -(np.log(wide) + precision * (centre - pull / precision) ** 2 / wide) / 2
    by_shape = tilted.mills * tilted.mean / tilted.spread**3
    return replace(
        model,
        value=model.value + (true - stand_in).sum(axis=0),
        by_residual=(tilted.slope - centre) / (1 + variance),
        by_error=by_shape.sum(axis=0) * (1 + shape_of(subjects.loading) ** 2) ** 1.5,
    )
