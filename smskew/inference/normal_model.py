"""The normal model's fixed effects, to be set beside those of another family.

Generalised least squares estimates differences in means whatever the shape of the
data, and a sandwich gives its standard errors whatever their covariance. Each function
here serves one kind of model, and says in words how its errors were found.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from smskew import bayes, ml, uncertainty
from smskew.data.panel import Panel
from smskew.families import HALF_NORMAL_MEAN
from smskew.likelihood import dense, tuning
from smskew.likelihood.objective import Peaks
from smskew.likelihood.problem import Problem
from smskew.likelihood.starts import with_best_fit
from smskew.ml.search import Search
from smskew.numerics.arrays import Array
from smskew.parameters import Point
from smskew.uncertainty.cr2 import CR2, MOST_NUMBERS, cr2
from smskew.uncertainty.sandwich import sandwich_by_subject
from smskew.uncertainty.satterthwaite import (
    Satterthwaite,
    fixed_covariance_root,
    satterthwaite,
    to_user,
)

#: CR2 decomposes a dense matrix for each independent unit, so it is used for at most
#: this many units. They take a tenth of a second.
_MOST_UNITS = 5000
#: CR2 is used only if the units' rows, cubed, sum to at most this. That too takes a
#: tenth of a second.
_MOST_WORK = 1e8
#: With more subjects than this, the other family's peak is the only start needed.
_MANY = 2 * tuning.SAMPLE
#: With over four times this many subjects, the variances come from a sample of about
#: this many. That moves β by about a hundredth of its standard error.
_ENOUGH = 5000


@dataclass(frozen=True)
class NormalEstimates:
    """The fixed effects β under normal effects and errors, in the user's units."""

    values: Array
    #: The covariance of β that is reported.
    covariance: Array
    #: A function that gives the degrees of freedom of each row of contrasts.
    df: Callable[[Array], Array]
    #: A square root of the covariance that the normal model itself implies.
    root: Array
    #: How the estimates were found, to follow the words "The normal model is fitted".
    method: str
    #: The estimates of all the parameters; None if they were sampled.
    point: Point | None = None

    @cached_property
    def df_by_coefficient(self) -> Array:
        """The degrees of freedom of each fixed effect on its own."""
        return self.df(np.eye(len(self.values)))


def by_reml(normal: Problem, near: Point, is_only_peak: bool) -> NormalEstimates:
    """Estimate the normal model's fixed effects by REML from uncensored data, for
    comparison with a skewed or heavy-tailed fit.

    The standard errors are the CR2 sandwich's if that is quick. Otherwise they are a
    simpler sandwich's, or model-based if there are grouping factors above or across the
    subject. ``near`` holds the other fit's parameter values, as a start, and
    ``is_only_peak`` says that its likelihood had no other local maximum about as high.
    """
    has_outer = bool(normal.spec.covariance.outer)
    panel = normal.panel
    method = "by REML"
    if panel.n_subjects > 4 * _ENOUGH and not has_outer:
        panel = panel.thinned(_ENOUGH / panel.n_subjects)
        method = f"by least squares, weighted as {panel.n_subjects:,} subjects suggest"
    point = _maximum(normal, panel, near, is_only_peak)
    fit = ml.Fit(point, np.nan, np.zeros((0, 0)), ml.Settings(reml=True))
    reference: CR2 | Satterthwaite
    # CR2 takes β from the point, so that must be the estimate from every subject.
    if panel is normal.panel and _affords_cr2(normal, point):
        covariance, reference = cr2(normal, fit)
        method += f", with the CR2 sandwich by {normal.likelihood.unit}"
    elif has_outer:
        covariance, reference = satterthwaite(normal, fit)
        method += (
            ", with its own standard errors and Satterthwaite's df, which need its "
            "covariance to be right (the factors tie too many rows together for CR2)"
        )
    else:
        sandwich = sandwich_by_subject(normal, point)
        method += ", with a sandwich by subject (CR2 would cost too much)"
        return NormalEstimates(
            sandwich.values, sandwich.covariance, sandwich.df, sandwich.root, method
        )
    values = normal.spec.estimates(point).fixed
    return NormalEstimates(values, covariance, reference.df, reference.root, method)


def with_censoring(normal: Problem) -> NormalEstimates:
    """Estimate the normal model's fixed effects from censored data by maximum
    likelihood, for comparison with a skewed or heavy-tailed fit.

    The standard errors are the small-sample ones of ``cov_type="adjusted"``, since the
    CR2 sandwich is not defined for censored responses.
    """
    fit = uncertainty.fit(normal, ml.Settings(cov_type="adjusted", progress=False))
    if fit.failure or fit.reference is None or fit.observed is None:
        raise ValueError(fit.failure or fit.caution)
    wald = fit.fixed_effects(normal)
    fixed = normal.layout.at["fixed"]
    return NormalEstimates(
        wald.estimates,
        wald.covariance,
        fit.reference.df,
        np.linalg.cholesky(fit.observed[fixed, fixed]),
        "by maximum likelihood, with adjusted standard errors",
        fit.point,
    )


def by_sampling(normal: Problem, like: bayes.Sample) -> NormalEstimates:
    """Estimate the normal model's fixed effects by MCMC, where its likelihood cannot be
    computed.

    They are for comparison with ``like``, the posterior sample of a skewed or heavy-
    tailed model, from which the run takes its length and seed.
    """
    rng = np.random.default_rng(like.seed)
    sample = bayes.sample(normal, like.plan, bayes.Priors(), rng, 1, None)
    if sample.interrupted:
        raise KeyboardInterrupt
    draws = normal.spec.estimates(sample.points).fixed.reshape(-1, normal.spec.p)
    covariance = np.atleast_2d(np.cov(draws.T))
    return NormalEstimates(
        draws.mean(axis=0),
        covariance,
        lambda contrasts: np.full(len(contrasts), np.inf),
        np.linalg.cholesky(covariance),
        "by sampling, under the default priors",
    )


def complete_data_root(normal: Problem, point: Point) -> Array:
    """Return a matrix square root of the covariance that the normal model's β would
    have if no response were censored.

    ``point`` holds the fitted parameter values. The result is in the data's original
    units.
    """
    return to_user(normal.spec) @ fixed_covariance_root(normal, point)


def _affords_cr2(normal: Problem, point: Point) -> bool:
    """Return whether the CR2 sandwich can be computed for this model, and quickly."""
    sizes = np.bincount(normal.units[0], normal.design.rows.sizes)
    return bool(
        1 < len(sizes) <= _MOST_UNITS
        and (sizes**3).sum() <= _MOST_WORK
        and normal.panel.n_subjects * normal.spec.p**2 <= MOST_NUMBERS
        and dense.is_invertible(normal.panel, point)
    )


def _maximum(normal: Problem, panel: Panel, near: Point, is_only_peak: bool) -> Point:
    """Maximise the normal model's likelihood on the packed data ``panel``, and return
    the parameter estimates.

    It is the restricted likelihood, unless ``panel`` is only a sample of the subjects.
    Where that is safe, Newton's method starts only from ``near``, the estimates of a
    skewed or heavy-tailed fit. But serial correlation can give a small study several
    local maxima. If the other fit had several (``is_only_peak`` is false), the full
    search from many starts is run, as for the user's own normal fit.
    """
    spec = normal.spec
    peaks = None
    # A sample can lose the rank of X, and with it the restricted likelihood.
    search = Search(reml=panel is normal.panel)
    is_safe = is_only_peak or panel.n_subjects > _MANY or not spec.covariance.size
    if is_safe and not spec.covariance.outer:
        start = with_best_fit(spec, panel, _with_same_covariance(near))
        peaks = search.climb(normal.likelihood, panel, [start], final=False)
    if peaks is None or not _is_at_a_peak(peaks):
        peaks = search.run(normal.likelihood, panel)
        if not _is_at_a_peak(peaks):
            raise ValueError("Its search did not converge.")
    # The last step is too short to change the curvature, so it is not evaluated.
    objective = peaks.objective
    top = peaks.ends[:1]
    move = objective.local_model(top).step(np.full(1, 0.1))[0]
    return objective.coords.decode((top.x + move)[0])


def _is_at_a_peak(peaks: Peaks) -> bool:
    """Return whether the best of the optimiser's runs, ``peaks``, converged to a true
    local maximum of the likelihood.

    The log-likelihood must be finite and concave there, and a further Newton step must
    promise a gain of under 0.01.
    """
    model = peaks.objective.local_model(peaks.ends[:1])
    return bool(np.isfinite(peaks.height) and model.concave[0] and model.gain[0] < 0.01)


def _with_same_covariance(point: Point) -> Point:
    """Convert a skewed or heavy-tailed fit's parameter values into starting values for
    the normal model.

    The skewness and tail parameters are removed, and the random effects' dispersion is
    reduced to keep about the same covariance. The result is a batch of one set of
    values.
    """
    mean = HALF_NORMAL_MEAN * point.skew
    none = np.zeros(0)
    return replace(
        point,
        dispersion=point.dispersion - np.outer(mean, mean),
        skew=0 * mean,
        tail=none,
        error_skew=np.zeros(()),
        error_tail=none,
    )[None]
