"""Integrals of a standard normal density times probit factors, in one or two axes.

Expectation propagation finds where the mass lies. As ``|Φ(a + ib)| ≤ Φ(a)·exp(b²/2)``,
the trapezoid rule with step ``h`` has a relative error of at most ``2·exp(−2π²/h²κ)``,
where ``κ`` is one plus the factors' squared slopes. An axis that would need many such
nodes is integrated by adaptive subintervals instead, which end at steep factors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from smskew.numerics.arrays import Array, Indices, apply, dot, outer
from smskew.numerics.quadrature import Integrand, Rule, integrate, trapezoid
from smskew.numerics.special import mills_ratio

#: The most rounds of expectation propagation, and of recentring.
_MOST_SWEEPS = 30
#: A rough rule, which is enough to find the mean of an integrand.
_COARSE = Rule(12, 0.03, 12.0)
#: Φ is taken to be one for arguments above this.
_PLATEAU = 5.5
#: A factor with a slope greater than this is treated as a step.
_STEP = 3e8
#: The most numbers in one array of the integrand, so that it fits the CPU's cache.
_CELLS = 1 << 16


@dataclass(frozen=True)
class Probits:
    """Probit factors ``Φ(offset + slopes·y)`` that locate the mass of M integrals.

    Their product bounds each integrand divided by the standard normal density of ``y``.
    """

    offsets: Array  # (J, M)
    slopes: Array  # (J, q, M)
    #: A place on the first axis, (M,), where the integrand bends sharply.
    kink: Array
    #: The width of that bend, (M,).
    width: Array
    #: +1 or −1 if the bend is a step with the mass above or below it; otherwise 0.
    side: Array
    #: For each axis, the squared slopes of all but that bend, (q, M).
    steepness: Array

    @cached_property
    def _with_step(self) -> tuple[Array, Array]:
        """The offsets and slopes of the factors ``Φ(offset + slopes·y)``, with one more
        factor that stands for a sharp step in the integrand along the first axis.

        Where there is no such step, the added factor is constant at one.
        """
        slopes = np.zeros_like(self.slopes[:1])
        slopes[0, 0] = self.side / self.width
        offset = np.where(self.side == 0, 40.0, -self.kink * slopes[0, 0])
        return np.vstack([self.offsets, offset]), np.concatenate([self.slopes, slopes])

    @cached_property
    def normal(self) -> tuple[Array, Array]:
        """The mean, (q, M), and covariance, (q, q, M), of a normal approximation to
        each standard normal density times its probit factors.

        They are found by expectation propagation, and tell quadrature where to put its
        nodes.
        """
        offsets, slopes = self._with_step
        mean = np.zeros_like(slopes[0])
        covariance = np.eye(len(mean))[..., None] + 0 * mean
        precisions, pulls = np.zeros((2, *offsets.shape))
        for _ in range(_MOST_SWEEPS):
            before = mean
            for j in range(len(offsets)):
                link = apply(covariance, slopes[j])
                variance = dot(slopes[j], link)
                value = dot(slopes[j], mean)
                kept = np.maximum(1 - precisions[j] * variance, 1e-9)
                wider = variance / kept
                without = (value - pulls[j] * variance) / kept
                z = (offsets[j] + without) / np.sqrt(1 + wider)
                mills = mills_ratio(np.minimum(z, 30))
                bend = np.clip(mills * (z + mills), 0, 1 - 1e-6) / (1 + wider)
                shrinkage = 1 - bend * wider
                precision = bend / shrinkage
                pull = (mills / np.sqrt(1 + wider) + bend * without) / shrinkage
                change = precision - precisions[j]
                gain = link / (1 + change * variance)
                mean = mean + gain * (pull - pulls[j] - change * value)
                covariance = covariance - outer(gain, link) * change
                precisions[j] = precision
                pulls[j] = pull
            if not (np.abs(mean - before) > 0.1).any():
                break
        return mean, covariance

    def recentre(
        self, height: Callable[[Indices, Array], Array], doubtful: Array
    ) -> None:
        """Move the centres of the quadrature onto the integrands' true means, in place,
        for the integrals marked ``doubtful``.

        ``height(i, y)`` is the log integrand of integrals ``i``. Far in the tails, the
        normal approximation ``normal`` can be a poor guide to where the mass is, so its
        mean is corrected by coarse quadrature.
        """
        mean = self.normal[0]
        which = np.flatnonzero(doubtful)
        for _ in range(_MOST_SWEEPS):
            if not len(which):
                return
            subset = Probits(*(getattr(self, f.name)[..., which] for f in fields(self)))
            vars(subset)["normal"] = mean[:, which], self.normal[1][..., which]

            def integrand(
                i: Indices, y: Array, positions: Indices = which
            ) -> tuple[Array, Array]:
                """Return the log integrand of integrals ``i`` at ``y``, and ``y``
                itself, so that quadrature finds the mean of ``y``.
                """
                return height(positions[i], y), y

            start = height(which, mean[:, None, which])[0]
            value, true_mean = subset.integrate(integrand, start, _COARSE)
            move = np.where(np.isfinite(value), true_mean - mean[:, which], 0.0)
            mean[:, which] += move
            which = which[(np.abs(move) > 1).any(axis=0)]

    def integrate(
        self, integrand: Integrand, height: Array, rule: Rule
    ) -> tuple[Array, Array]:
        """Integrate M functions over one or two variables, each bounded by a standard
        normal density times these probit factors.

        ``integrand`` returns its log values and some statistics at points, (q, K, P),
        of which only the last variable varies within a subinterval. ``height`` is its
        log at the approximate mean. Return the log integrals, (M,), and the statistics'
        means under each normalised integrand.
        """
        mean, covariance = self.normal
        line = _Line(rule, max(_CELLS // len(self.offsets) // rule.nodes, 1))
        dead = np.sqrt(2 * (rule.depth + 2 - height))
        spread = np.sqrt(np.maximum(covariance[0, 0], 1e-8))
        near = np.abs(self.kink - mean[0]) < line.reach + _PLATEAU * self.width
        steepness = self.steepness[0] + near / self.width**2
        if len(mean) == 1:
            edges = line.edges(self.offsets, self.slopes[:, 0], mean[0], dead)
            return line.integrate(
                lambda i, y: integrand(i, y[None]), edges, mean[0], spread, steepness
            )
        tilt = covariance[0, 1] / spread**2
        narrow = np.sqrt(np.maximum(covariance[1, 1] - (tilt * spread) ** 2, 1e-8))

        def across(i: Indices, first: Array) -> tuple[Array, Array]:
            """Compute the inner integral of the double integrals ``i``, over the second
            variable at the values ``first`` of the first.

            Return its log, and the conditional means of the integrand's statistics.
            """
            who = np.tile(i, len(first))
            along = first.ravel()
            centre = mean[1, who] + tilt[who] * (along - mean[0, who])
            offsets = self.offsets[:, who] + self.slopes[:, 0, who] * along
            edges = line.edges(offsets, self.slopes[:, 1, who], centre, dead[who])

            def slice_of(j: Indices, y: Array) -> tuple[Array, Array]:
                """Return a double integral's log integrand and statistics at values
                ``y`` of the second variable, with the first held fixed for each of
                ``j``.
                """
                return integrand(who[j], np.stack([along[j] + 0 * y, y]))

            typical = height[who] + np.log(narrow[who])
            value, means = line.integrate(
                slice_of, edges, centre, narrow[who], self.steepness[1, who], typical
            )
            return value.reshape(first.shape), means.reshape(len(means), *first.shape)

        edges = self._outer_edges(line, dead)
        return line.integrate(across, edges, mean[0], spread, steepness)

    def _outer_edges(self, line: _Line, dead: Array) -> Array:
        """Return the limits and two break points, (4, M), for the outer integral of
        each double integral.

        The break points bracket any sharp bend of the integrand. It is negligible where
        a probit factor's argument is below ``−dead``.
        """
        (offsets, slopes) = self._with_step
        centre = self.normal[0][0]
        edges = line.edges(offsets[-1:], slopes[-1:, 0], centre, dead)
        reach = _PLATEAU * self.width * (self.width > 1e-4) * np.array([[-1], [1]])
        about = np.clip(self.kink + reach, edges[0], edges[3])
        edges[1:3] = np.where((self.side == 0) & (self.width < 0.2), about, edges[1:3])
        return edges


@dataclass(frozen=True)
class _Line:
    """An integrator along one axis, taking ``block`` subintervals at a time."""

    rule: Rule
    block: int

    @property
    def reach(self) -> float:
        """The distance from the centre beyond which the integrand is negligible.

        The integrand falls at least as fast as the standard normal density.
        """
        return float(np.sqrt(2 * self.rule.depth)) + 0.3

    def edges(self, offsets: Array, slopes: Array, centre: Array, dead: Array) -> Array:
        """Return the limits and two break points, (4, P), for integrating a normal
        density times factors ``Φ(offsets + slopes·y)`` over ``y``.

        The limits lie about ``centre``, and stop where a factor's argument falls below
        ``−dead``, as the integrand is then negligible. The break points are where a
        steep factor levels off at one.
        """
        ends = []
        tops = []
        heights = dead + offsets + slopes * centre
        for sign in (1, -1):
            steep = np.maximum(sign * slopes, 1e-12)
            feet = np.where(steep > 1e-12, heights / steep, np.inf)
            first = feet.argmin(axis=0)[None]
            foot, slope = (np.take_along_axis(a, first, 0)[0] for a in (feet, steep))
            top = np.where(slope > 8, foot - (dead + _PLATEAU) / slope, foot)
            end = np.where(slope > _STEP, top, foot)  # Such a step holds no mass.
            ends.append(centre - sign * np.clip(end, -self.reach, self.reach))
            tops.append(centre - sign * top)
        low = ends[0]
        high = np.maximum(*ends)
        return np.array([low, *np.sort(np.clip(tops, low, high), axis=0), high])

    def integrate(
        self,
        integrand: Integrand,
        edges: Array,
        centre: Array,
        spread: Array,
        steepness: Array,
        negligible: Array | float = -np.inf,
    ) -> tuple[Array, Array]:
        """Compute many one-dimensional integrals, each by the rule that suits it.

        Smooth integrands take the trapezoid rule about ``centre``. Those whose probit
        factors have large squared slopes, ``steepness``, take adaptive quadrature
        between ``edges``. Return the log integrals, and the means of the statistics
        that ``integrand`` returns beside its log values.
        """
        steps = np.pi * np.sqrt(2 / self.rule.depth / (1 + steepness))
        soft = steps > 1.3 * self.reach / self.rule.nodes
        gentle = np.flatnonzero(soft)
        steep = np.flatnonzero(~soft)
        parts = []
        width = 2.5 * spread

        def evenly(i: Indices, y: Array) -> tuple[Array, Array]:
            """Return the log integrand and its statistics at ``y``, where ``i`` counts
            among the smooth integrands that take the trapezoid rule.
            """
            return integrand(gentle[i], y)

        def drawn_in(i: Indices, x: Array) -> tuple[Array, Array]:
            """Return the steep integrands' log values and statistics after the change
            of variable ``y = centre + width·sinh x``, including its Jacobian.
            """
            i = steep[i]
            heights, statistics = integrand(i, centre[i] + width[i] * np.sinh(x))
            return heights + np.log(width[i] * np.cosh(x)), statistics

        if len(gentle):
            step = steps[gentle].min()
            count = np.ceil(2 * self.reach / step - 1)
            offsets = (np.arange(count) - (count - 1) / 2) * step
            parts.append(trapezoid(evenly, centre[gentle], offsets, self.block))
        if len(steep):
            ends = np.arcsinh((edges - centre) / width)[:, steep]
            least = np.broadcast_to(negligible, centre.shape)[steep]
            parts.append(integrate(drawn_in, ends, self.rule, least, self.block))
        order = np.argsort(np.concatenate([gentle, steep]))
        value, means = (np.concatenate(p, axis=-1) for p in zip(*parts, strict=True))
        return value[order], means[:, order]
