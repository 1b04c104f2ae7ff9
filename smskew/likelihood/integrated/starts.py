"""Starts for an integrated likelihood. Each private method is one source.

The peaks of the nearest closed form come almost free, and are the basis of most.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from smskew.families import Tail, unpack
from smskew.families.normal import NormalTail
from smskew.likelihood import tuning
from smskew.likelihood.closed_form.likelihood import ClosedForm
from smskew.likelihood.interface import Starts
from smskew.likelihood.objective import Peaks
from smskew.likelihood.skew_starts import SymmetricFit
from smskew.numerics.arrays import Array
from smskew.parameters import Point, SearchCoordinates


class IntegratedStarts(Starts):
    """The starting values for maximising a likelihood that needs integration.

    Of the effects and the errors, at most one has a tail that is not normal.
    """

    @property
    def heavy(self) -> Tail:
        """The tail family (t, slash, ...) of the random effects, or that of the errors
        if the effects' tail is normal.
        """
        return self.spec.heavy_tail

    @property
    def at_tails(self) -> Array:
        """The indices of the effects' and errors' tail parameters, such as ν, in the
        optimiser's parameter vector.
        """
        return np.r_[self.spec.at["tail"], self.spec.at["error_tail"]]

    def symmetric(self) -> list[Point]:
        """Return starting values for the model with symmetric random effects.

        They come from fits of similar models with closed-form likelihoods.
        """
        heavy = self.heavy
        peaks = self.nearest(self.heavy).points(2)
        x = heavy.coordinates(peaks.tail)
        starts = []
        if not (heavy.free and heavy.edge(x[0])):  # No climb leaves an edge.
            starts.append(self.converted(peaks, heavy.values(x)))
        if heavy.free:  # The shared tail may owe its weight to the other part.
            starts += self._usual_tails(peaks[0]) + self._normal_fit()
        return [self.with_error_angles(Point.join(starts), tuning.ERROR_ANGLES)]

    def skewed(self, symmetric: Peaks) -> list[Point]:
        """Return starting values for the model with skewed random effects.

        Most add skewness, in various directions, to the local maxima ``symmetric`` of
        the same model with symmetric effects.
        """
        spec = self.spec
        peaks = symmetric.points(2, tuning.COSTLY_MARGIN)
        starts = []
        jointly = len(spec.effects.variables) == 1
        for j in range(len(peaks)):
            fit = SymmetricFit(spec, self.panel, self.off_the_limit(peaks[j]))
            count = len(spec.effects.skew_terms) * tuning.DIRECTIONS // (2 if j else 1)
            starts += self._same_moments(fit, count)
            starts += self._sharp_edges(fit) if jointly and not j else []
        return starts + (self._nearest_peaks(peaks[0]) if jointly else [])

    def second(self, peaks: Peaks) -> list[Point]:
        """Return a second-round starting value: the best fit so far with its errors
        skewed the other way. There is none unless both effects and errors are skewed.
        """
        if self.spec.skewed and self.spec.error_skew.size:
            return self._opposite_errors(peaks)
        return []

    def last(self, peaks: Peaks) -> list[Point]:
        """Return last-round starting values: the best fit so far with other tail
        parameters. There are none unless the tail has several free parameters.
        """
        return self._other_mixtures(peaks) if len(self.heavy.free) > 1 else []

    def _usual_tails(self, peak: Point) -> list[Point]:
        """Return starting values that combine ``peak``, the estimates of a similar
        closed-form model, with each default starting value of the tail parameters.
        """
        tails = self.heavy.starts(np.ones(1))
        return [self.converted(peak.repeated(len(tails)), tails)]

    def _normal_fit(self) -> list[Point]:
        """Return starting values made from the normal-tailed fit, by giving it the
        default tail parameters or very heavy ones.
        """
        heavy = self.heavy
        peak = self.nearest(NormalTail()).points(1)
        peak = replace(peak, tail=heavy.values(np.zeros((1, len(heavy.free)))))
        usual = self.converted(peak, heavy.starts(np.ones(1))[:1])
        return [usual, *self._one_far_subject(peak)]

    def _one_far_subject(self, normal: Point) -> list[Point]:
        """Return a starting value for data with an outlying subject: the fit
        ``normal``, with random effects of tiny dispersion and a very heavy tail.

        Such effects can absorb that subject, which normal errors cannot. The list is
        empty if the effects' tail is normal.
        """
        tails = self.spec.tail.severe_starts()[:1]
        if not tails.size:
            return []
        faint = tuning.FAINT * np.eye(self.spec.q)[None]
        return [self.converted(replace(normal, dispersion=faint), tails)]

    def _same_moments(self, fit: SymmetricFit, count: int) -> list[Point]:
        """Return starting values whose random effects are skewed in about ``count``
        directions, but keep the mean and covariance that they have in ``fit``.
        """
        return [fit.with_same_moments(count, tuning.REACH)]

    def _sharp_edges(self, fit: SymmetricFit) -> list[Point]:
        """Return up to two starting values near a symmetric fit, whose random effects
        are so skewed as to be cut off just outside their predicted values.
        """
        return [fit.with_sharp_edges(2)]

    def _nearest_peaks(self, symmetric: Point) -> list[Point]:
        """Return starting values from the best local maxima of the closed-form model in
        which skewed effects and symmetric errors share one tail.

        They take the tail parameters of the fit ``symmetric``, and its errors' skewness
        shrunk towards zero.
        """
        peaks = self.nearest(self.heavy).points(3, tuning.COSTLY_MARGIN)
        best = self.off_the_limit(symmetric)
        points = self.converted(peaks, np.tile(best.tails, (len(peaks), 1)))
        angles = self.spec.error_skew.coordinates(best.error_skew)
        return [self.with_error_angles(points, 0.7 * angles)]

    def _opposite_errors(self, peaks: Peaks) -> list[Point]:
        """Return, as a new starting value, the best local maximum so far with the sign
        of the errors' skewness reversed.

        Skewed effects can take over the skewness that the errors had.
        """
        best = peaks.points(1)
        angle = tuning.ERROR_ANGLES[int(best.error_skew[0] < 0)]
        return [self.with_error_angles(best, [angle])]

    def _other_mixtures(self, peaks: Peaks) -> list[Point]:
        """Return, as new starting values, the best local maximum so far with other tail
        parameters, such as a contaminated normal's proportion and scale.

        These are the tail's default and very heavy starting values, and the two of its
        fallback values that have the highest likelihood.
        """
        heavy = self.heavy
        usual = np.vstack([heavy.starts(np.ones(1)), heavy.severe_starts()])
        tails = np.vstack([usual, *heavy.restarts()])
        x = np.repeat(peaks.ends.x[:1], len(tails), axis=0)
        x[:, self.at_tails] = heavy.coordinates(tails)
        starts, restarts = np.split(x, [len(usual)])
        if len(restarts):
            starts = np.vstack(
                [starts, restarts[np.argsort(-peaks.objective.value(restarts))[:2]]]
            )
        return [peaks.objective.coords.decode(starts)]

    def nearest(self, tail: Tail) -> Peaks:
        """Fit the closed-form model in which the random effects and errors share the
        tail family ``tail``, and return its local maxima as a basis for starting
        values.
        """
        spec = self.spec
        tail = tail.with_errors()
        tail = tail.with_mean() if spec.skewed and spec.center else tail
        return self.search.maxima(ClosedForm(spec.with_shared_tail(tail)), self.panel)

    def converted(self, points: Point, tails: Array) -> Point:
        """Convert parameter values of the closed-form model, whose effects and errors
        share a tail, into starting values for this model, where only one is heavy.

        The heavy-tailed one gets the tail parameters ``tails``. Dispersions are
        rescaled so that a typical subject's effects and errors keep their spread.
        """
        shared = self.heavy.with_errors()
        zero = np.zeros(len(points))
        old, new = (
            np.exp(shared.log_unit(unpack(values)) / 2) + zero
            for values in (points.tail, tails)
        )
        on_errors = self.spec.tail.is_normal
        none = np.zeros((len(points), 0))
        stretch = (1 / new if on_errors else new)[:, None]
        return replace(
            points,
            coefficients=points.coefficients
            * (old / new if on_errors else old)[:, None],
            dispersion=points.dispersion * stretch[..., None] ** 2,
            skew=points.skew * stretch,
            tail=none if on_errors else tails,
            error_tail=tails if on_errors else none,
        )

    def with_error_angles(
        self, points: Point, angles: Sequence[float] | Array
    ) -> Point:
        """Return each set of starting values once for each given skewness of the
        errors.

        ``angles`` are those skewnesses on the optimiser's scale. With symmetric errors,
        ``points`` is returned unchanged.
        """
        if not self.spec.error_skew.size:
            return points
        coords = SearchCoordinates(self.spec, points[0])
        x = np.repeat(coords.encode(points), len(angles), axis=0)
        x[:, coords.at["error_skew"].start] = np.tile(angles, len(points))
        return coords.decode(x)

    def off_the_limit(self, point: Point) -> Point:
        """Return the parameter values, with tail parameters on a boundary (such as ν =
        ∞) reset to their default starting values.

        The normal limit is a stationary point, which the optimiser would never leave.
        """
        coords = SearchCoordinates(self.spec.symmetric(), point)
        heavy = self.heavy
        x = coords.encode(point)
        at_tails = np.r_[coords.at["tail"], coords.at["error_tail"]]
        if heavy.free and heavy.edge(x[at_tails]):
            x[at_tails] = heavy.coordinates(heavy.starts(np.ones(1))[0])
        return coords.decode(x)
