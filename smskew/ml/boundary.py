"""Recognising a maximum on the boundary, and putting it exactly there.

A boundary counts as reached when moving onto it costs no log-likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from smskew.component import Edge
from smskew.families import Tail
from smskew.likelihood import Objective
from smskew.numerics.arrays import Array
from smskew.parameters import Layout, SearchChart

_INFINITE_SKEWNESS = (
    "The skewness is at its limit (lambda is infinite): in one direction the random "
    "effects have a sharp edge, as a half-normal does. This is common and is the true "
    "maximum. Report delta, or use fit(penalized=True) for a finite lambda."
)
_SHARP_EFFECTS = (
    "The skewness is at its limit (D - diag(delta)^2 is singular): some combination of "
    "the random effects has no normal part. This is common and is the true maximum."
)
_SHARP_ERRORS = (
    "The errors' skewness is at its limit (lambda is infinite): they have a sharp "
    "edge, as a half-normal does, and may be more skewed than this family can be."
)


@dataclass
class Boundary:
    """A point of the search, and the boundaries on which it sits."""

    x: Array
    #: What ``at_boundary`` lists, each with its note for the summary.
    notes: dict[str, str] = field(default_factory=dict)
    #: Positions in ``params`` of the parameters that cannot move.
    pinned: list[int] = field(default_factory=list)


def find_boundary(
    objective: Objective, layout: Layout, x: Array, value: float
) -> Boundary:
    """Move ``x`` onto every boundary that it has reached."""
    return _Finder(objective, layout, x, value).run()


class _Finder:
    def __init__(
        self, objective: Objective, layout: Layout, x: Array, value: float
    ) -> None:
        assert isinstance(objective.chart, SearchChart)
        self.objective, self.chart, self.layout = objective, objective.chart, layout
        self.floor = value - 1e-6 - 1e-12 * objective.panel.n_rows
        self.found = Boundary(x)

    def run(self) -> Boundary:
        spec, chart = self.chart.spec, self.chart
        self._singular_dispersion()
        if spec.skewed:
            self._infinite_skewness()
        self._tail(spec.tail, chart.tail)
        if spec.skewed_errors:
            self._sharp_errors(chart.errors.start)
        if spec.own_tail is not None:
            own = slice(chart.errors.start + spec.skewed_errors, chart.errors.stop)
            self._tail(spec.own_tail, own)
        if spec.structure is not None:
            names = [parameter.name for parameter in spec.structure.parameters]
            edge = spec.structure.edge(self.found.x[chart.correlation])
            self._component(edge, chart.correlation, names)
        return self.found

    def _try(self, part: slice, coordinates: Array) -> bool:
        x = self.found.x.copy()
        x[part] = coordinates
        if self.objective.value(x[None])[0] < self.floor:
            return False
        self.found.x = x
        return True

    def _tail(self, tail: Tail, part: slice) -> None:
        free = [tail.parameters[j].name for j in tail.free]
        self._component(tail.edge(self.found.x[part]), part, free)

    def _sharp_errors(self, place: int) -> None:
        sine = np.sin(self.found.x[place])
        edge = np.array([np.copysign(np.pi / 2, sine)])
        if abs(sine) > 0.95 and self._try(slice(place, place + 1), edge):
            self.found.notes["skew_error"] = _SHARP_ERRORS

    def _component(self, edge: Edge | None, part: slice, names: list[str]) -> None:
        if edge is not None and self._try(part, edge.coordinates):
            for name in edge.names:
                place = part.start + names.index(name)
                self.found.notes[self.layout.names[place]] = edge.note
                self.found.pinned.append(place)

    def _effects(self) -> tuple[Array, Array]:
        return self.chart.effects.decode(self.found.x[self.chart.effect_slice])

    def _try_effects(self, dispersion: Array, skew: Array) -> bool:
        return self._try(
            self.chart.effect_slice, self.chart.effects.encode(dispersion, skew)
        )

    def _singular_dispersion(self) -> None:
        spec, notes = self.chart.spec, []
        for part in spec.block_slices:
            block = np.arange(spec.q)[part]
            size, lost = len(block), 0
            while lost < size and self._try_dropping(block, lost + 1):
                lost += 1
            names = " and ".join(self.layout.random[j] for j in block)
            if lost == size:
                notes.append(
                    f"The variance of {names} is zero: the data do not need it."
                )
                self._pin(block)
            elif lost:
                notes.append(
                    f"The dispersion of {names} is singular (rank {size - lost} of "
                    f"{size}): one effect is a linear function of the rest. Fewer "
                    "effects, or uncorrelated ones (||), may fit as well."
                )
        if notes:
            self.found.notes["dispersion_re"] = " ".join(notes)

    def _try_dropping(self, block: Array, count: int) -> bool:
        """Try removing a block's ``count`` smallest principal components."""
        dispersion, skew = self._effects()
        values, vectors = np.linalg.eigh(dispersion[np.ix_(block, block)])
        if values[count - 1] > 1e-2:
            return False
        kept, skew = vectors[:, count:], skew.copy()
        dispersion[np.ix_(block, block)] = kept * values[count:] @ kept.T
        skew[block] = kept @ (kept.T @ skew[block])
        return self._try_effects(dispersion, skew)

    def _pin(self, block: Array) -> None:
        spec, layout = self.chart.spec, self.layout
        for part, effect in (
            (layout.dispersion, spec.entries[0]),
            (layout.delta, spec.skew_terms),
        ):
            places = part.start + np.flatnonzero(np.isin(effect, block))
            self.found.pinned += places.tolist()

    def _infinite_skewness(self) -> None:
        dispersion, skew = self._effects()
        loadings = self.chart.spec.loadings(skew)
        inverse = np.linalg.pinv(dispersion, rcond=1e-13, hermitian=True)
        squared = np.linalg.eigvalsh(loadings.T @ inverse @ loadings)[-1]
        if squared > 0.9 and self._try_effects(dispersion, skew / np.sqrt(squared)):
            several = loadings.shape[1] > 1
            self.found.notes["skew_re"] = (
                _SHARP_EFFECTS if several else _INFINITE_SKEWNESS
            )
