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

#: The most times that every row's normal stand-in is updated.
_MOST_SWEEPS = 60


def propagated(subjects: Whitened, tolerance: float) -> Integral:
    """Return each subject's approximate log density under independent skew-normal
    errors, with its derivatives, by expectation propagation.

    The iterations end when no error's posterior mean moves by more than the tolerance.
    """
    mean = HALF_NORMAL_MEAN * subjects.loading * subjects.observed
    precision = 1 / (1 - mean**2)
    pull = mean * precision
    centre = np.zeros(mean.shape)
    variance = np.zeros(mean.shape)
    active = np.arange(len(subjects.loading))
    last = mean + np.inf
    for sweep in range(_MOST_SWEEPS):
        unsettled = subjects.take(active)
        at_active = (slice(None), active)
        posterior = _normal_model(
            unsettled, precision[at_active], pull[at_active], Want.MOMENTS
        )
        error = unsettled.residual - apply(unsettled.z, posterior.mean)
        doubt = np.einsum(
            "nam,abm,nbm->nm", unsettled.z, posterior.covariance, unsettled.z
        )
        kept = np.maximum(1 - precision[at_active] * doubt, 1e-12)
        centre[at_active] = (error - pull[at_active] * doubt) / kept
        variance[at_active] = doubt / kept
        going = (np.abs(error - last[at_active]) > tolerance).any(axis=0)
        last[at_active] = error
        active = active[going]
        if not len(active) or sweep == _MOST_SWEEPS - 1:
            break
        at_active = (slice(None), active)
        tilted = _Tilted(
            unsettled.take(np.flatnonzero(going)),
            centre[at_active],
            variance[at_active],
        )
        share = 1.0 if sweep < 4 else 0.6  # Sharp rows overshoot together.
        for old, new in zip((precision, pull), tilted.normal(), strict=True):
            old[at_active] += share * (new - old[at_active])
    return _corrected(subjects, precision, pull, _Tilted(subjects, centre, variance))


def _normal_model(
    subjects: Whitened, precision: Array, pull: Array, want: Want
) -> Integral:
    """Return each subject's log density when normal errors replace the skewed ones, as
    in a step of expectation propagation.

    Each error has the given ``precision``, and the mean ``pull / precision``. ``want``
    may ask for gradients or the random effects' posterior moments too.
    """
    root = np.sqrt(precision)
    white = replace(
        subjects,
        residual=subjects.residual * root - pull / root,
        z=subjects.z * root[:, None],
    )
    return OverWeight(white, Normal().tail, True, False).run(want, -np.inf)


class _Tilted:
    """Expectation propagation's tilted distribution of each error: its skew-normal
    density times its normal distribution given the other rows.
    """

    def __init__(self, subjects: Whitened, centre: Array, variance: Array) -> None:
        self.centre = centre
        self.variance = variance
        self.shape = shape_of(subjects.loading) * subjects.observed
        self.mean = centre / (1 + variance)
        self.narrow = variance / (1 + variance)
        self.spread = np.sqrt(1 + self.shape**2 * self.narrow)
        self.argument = self.shape * self.mean / self.spread
        self.mills = mills_ratio(self.argument)
        self.slope = self.shape * self.mills / self.spread

    def normal(self) -> tuple[Array, Array]:
        """Return expectation propagation's updated normal approximation to each error's
        skew-normal density, as its precision and its precision times its mean.
        """
        lost = np.clip(self.mills * (self.argument + self.mills), 0, 1)
        bend = lost * (self.shape / self.spread) ** 2
        rest = 1 - bend * self.narrow
        return 1 + bend / rest, (self.slope + bend * self.mean) / rest


def _corrected(
    subjects: Whitened, precision: Array, pull: Array, tilted: _Tilted
) -> Integral:
    """Return expectation propagation's final estimate of each subject's log density,
    with its gradient.

    It is that of the model with normal errors, of the given ``precision`` and the mean
    ``pull / precision``, plus a term for each row that compares its true skew-normal
    density (in ``tilted``) with that normal one.
    """
    model = _normal_model(subjects, precision, pull, Want.GRADIENT)
    centre = tilted.centre
    variance = tilted.variance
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
