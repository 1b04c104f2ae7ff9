"""Maximum likelihood from end to end: search, boundary, verdict, covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from smskew.likelihood import Evaluation, Objective, paired
from smskew.ml.anchor import Anchor
from smskew.ml.boundary import Boundary, find_boundary
from smskew.ml.degeneracy import Flaw, exact_subjects, find_flaw, refuse_exact_subjects
from smskew.ml.information import covariance
from smskew.ml.kinks import at_a_sharp_edge, on_a_cusp
from smskew.ml.methods import METHODS, NEWTON_STEPS, method_names
from smskew.ml.newton import Quadratic, local_model
from smskew.ml.paired_search import find_peaks
from smskew.ml.search import Peaks, Search
from smskew.ml.skew_starts import is_level
from smskew.ml.support import check_fit
from smskew.numerics.arguments import check_count
from smskew.numerics.arrays import Array
from smskew.numerics.wald import Reference, Wald
from smskew.parameters import Estimates, Penalty, Point
from smskew.problem import Problem
from smskew.progress import Progress

#: A fit has converged when Newton's method could add less than this.
_CONVERGED = 1e-5
#: The largest error in a subject's log density that an integral may have.
_QUADRATURE = 1e-6
_INACCURATE = (
    "The integral over the random effects could not be checked to 1e-6 for every "
    "subject, so the log-likelihood is in doubt. Use sample(), which needs none."
)
_EXACT = (
    "The fit did not converge: the random effects fit the responses exactly, so the "
    "error variance falls to zero. Try fewer random effects."
)
#: The largest √(Δ'D⁻¹Δ) where the errors are too small to blur an edge; λ is 7,000.
_BLUNT = 1 - 1e-8
_TINY = (
    "The error variance is tiny beside that of the random effects, so their edge is "
    "too sharp to compute, and lambda was held to 7,000. The log-likelihood is a "
    "little short of its maximum; the estimates and their default errors stand."
)


@dataclass(frozen=True)
class Settings:
    """The arguments of ``fit``."""

    reml: bool = False
    method: str | Sequence[str] | None = "auto"
    penalized: bool = False
    cov_type: str = "observed"
    maxiter: int | None = None
    progress: bool | None = None

    @property
    def penalty(self) -> Penalty | None:
        return Penalty() if self.penalized else None

    def check(self, problem: Problem) -> None:
        """Refuse what cannot be done, before any work."""
        if problem.design.rows.endog is None:
            raise ValueError("This model has no response to fit.")
        check_fit(problem, self.reml, method_names(self.method))
        if self.maxiter is not None:
            check_count("maxiter", self.maxiter, 0)


@dataclass(frozen=True)
class Fit:
    """Estimates, and what is known about them."""

    point: Point
    llf: float
    covariance: Array
    settings: Settings
    #: None for parameters that were given rather than estimated.
    converged: bool | None = None
    #: Why not, and what to try.
    failure: str = ""
    #: What sits on a boundary, each with a note.
    boundaries: dict[str, str] = field(default_factory=dict)
    unidentified: tuple[str, ...] = ()
    #: Why some estimate cannot be read as it stands; empty if all can.
    caution: str = ""
    record: dict[str, Any] = field(default_factory=dict)
    #: Positions of the parameters that a boundary holds; None if not recorded.
    held: tuple[int, ...] | None = None
    #: The fixed effects' degrees of freedom; None for the normal distribution.
    reference: Reference | None = None
    #: The cautious fit behind a small-sample covariance.
    anchor: Anchor | None = None
    #: Positions of the parameters that have a standard error but no Wald interval.
    no_interval: tuple[int, ...] = ()
    #: For each fixed effect, how often a large-sample 5% test would reject if the
    #: small-sample covariance is right.
    large_sample_sizes: tuple[float, ...] = ()
    #: Why some figures are less exact than they look; empty if none is.
    doubt: str = ""
    #: What the design or the data leave without meaning.
    flaw: Flaw | None = None

    def fixed_effects(self, problem: Problem) -> Wald:
        """β, with its covariance and reference."""
        fixed, estimates = problem.layout.fixed, Estimates.at(problem.spec, self.point)
        return Wald(estimates.fixed, self.covariance[fixed, fixed], self.reference)

    def rival_peak(self) -> float | None:
        """How far below lies the next peak within a 95% likelihood interval, if any."""
        peaks = np.asarray(self.record.get("peaks", ()))
        drops = peaks[:1] - peaks[1:]
        drops = drops[(drops > 0.05) & (drops < 1.92)]
        return float(drops.min()) if len(drops) else None

    def pinned(self, names: Sequence[str]) -> Array:
        """Whether each parameter is held by a boundary."""
        if self.held is not None:
            return np.isin(range(len(names)), self.held)
        unknown = np.isnan(np.diag(self.covariance))
        return unknown & ~np.isin(names, self.unidentified) & ~unknown.all()


def fit(
    problem: Problem,
    settings: Settings,
    start: Point | None = None,
) -> Fit:
    """Find the maximum; ``start`` is a batch of points."""
    settings.check(problem)
    with Progress("Fitting", settings.progress) as progress, np.errstate(all="ignore"):
        result = _Run(problem, settings, progress).climb(start)
        if (result.failure or result.unidentified) and _is_razor_sharp(
            problem, result.point
        ):
            blunt = _Run(problem, settings, progress, _BLUNT).climb(result.point[None])
            result = replace(blunt, doubt=_TINY) if blunt.converged else result
    return result


def _is_razor_sharp(problem: Problem, point: Point) -> bool:
    """Whether an edge would be sharper than the arithmetic can follow."""
    return bool(
        problem.spec.skewed and np.trace(point.dispersion) > 1e7 and point.sigma > 1e-10
    )


class _Run:
    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        progress: Progress,
        reach: float = 1.0,
    ) -> None:
        self.problem, self.settings, self.progress = problem, settings, progress
        self.search = Search(
            settings.reml, settings.penalty, NEWTON_STEPS, self._monitor, reach
        )
        self.path: list[float] = []
        self.highest = -np.inf

    def _monitor(self, value: float) -> None:
        self.path.append(value)
        self.progress.advance(remark=f"log-likelihood {value:.3f}")

    def climb(self, start: Point | None) -> Fit:
        """By each method in turn, until one converges."""
        for name in method_names(self.settings.method):
            auto = name == "auto"
            result = self.by_search(start) if auto else self.by_method(name, start)
            if result.converged:
                break
            start = result.point[None]
        return result

    def by_search(self, start: Point | None) -> Fit:
        problem, search = self.problem, self.search
        if self.settings.maxiter is not None:
            search = replace(search, maxiter=self.settings.maxiter)
        peaks = find_peaks(search, problem.spec, problem.panel, start)
        record = {
            "method": "auto",
            "iterations": peaks.iterations,
            **_search_record(peaks),
        }
        return self._finish(peaks.objective, peaks.ends[:1], record)

    def by_method(self, name: str, start: Point | None) -> Fit:
        """A local algorithm, from the given start or else the search's best one."""
        problem, record = self.problem, {}
        if start is None:
            peaks = find_peaks(self.search, problem.spec, problem.panel)
            start, self.highest, record = (
                peaks.starts,
                peaks.ends.value[0],
                _search_record(peaks),
            )
        chart = self.search.chart(problem.spec, start[0])
        objective, x = self.search.on(chart, problem.panel), chart.encode(start[0])
        self.path = [float(objective.value(x[None])[0])]
        x = METHODS[name](objective, x, self.settings.maxiter, self._monitor)
        record |= {
            "method": name,
            "iterations": len(self.path) - 1,
            "llf_path": np.array(self.path),
        }
        return self._finish(objective, objective.evaluate(x[None]), record)

    def _finish(
        self, objective: Objective, at: Evaluation, record: dict[str, Any]
    ) -> Fit:
        if not np.isfinite(at.value[0]):
            raise ValueError(
                "The log-likelihood is not finite at any starting value. The random "
                "effects may fit the response exactly, leaving no error variance."
            )
        chart, layout = objective.chart, self.problem.layout
        at, model, boundary, concave = self._on_boundaries(objective, at, record)
        gain = float(model.gain[0])
        if chart.spec.skewed_rows and "skew_error" in boundary.notes:
            at = at_a_sharp_edge(objective, at)
        x, value = at.x[0], at.value[0]
        if concave and gain < 1e-8 and not boundary.notes:  # One more step comes free.
            x = x + model.step(np.full(1, 1e-4))[0][0]
        point = chart.decode(x)
        refuse_exact_subjects(self.problem, point)
        failure = self._failure(gain, concave, value, record["method"])
        failure = _EXACT if point.sigma < 1e-10 else failure
        held, cov_type = boundary.pinned, self.settings.cov_type
        errors = covariance(objective, at, layout, held, cov_type)
        deltas = range(layout.size)[layout.delta]
        if set(deltas) & set(errors.unidentified) and is_level(point):
            # Δ has no information at zero, which is no fault of the design.
            held, record["symmetric"] = sorted({*held, *deltas}), True
            errors = covariance(objective, at, layout, held, cov_type)
        flaw = find_flaw(self.problem, point) or Flaw("", [])
        flat = [] if failure else errors.unidentified
        loose = sorted({*flat, *flaw.places * flaw.unidentified})
        structure, blank = chart.spec.structure, [*loose, *flaw.places]
        caution = "" if structure is None else structure.caution(point.correlation)
        blank += [layout.correlation.start] * bool(caution)
        matrix = errors.matrix if concave else np.full_like(errors.matrix, np.nan)
        matrix[blank] = matrix[:, blank] = np.nan
        penalty = float(chart.penalty(x[chart.n_linear :]))
        value += penalty
        if chart.spec.skewed_rows:
            value, record["quadrature_error"] = self._checked(point)
            if not record["quadrature_error"] < _QUADRATURE:
                failure = failure or _INACCURATE
        record |= {
            "converged": not failure,
            "gain": gain,
            "concave": concave,
            "penalty": penalty,
        }
        return Fit(
            point,
            float(value),
            matrix,
            self.settings,
            not failure,
            failure,
            boundary.notes,
            tuple(layout.names[j] for j in loose),
            caution,
            record,
            tuple(held),
            doubt=self._passed_over(),
            flaw=flaw if flaw.message else None,
        )

    def _on_boundaries(
        self, objective: Objective, at: Evaluation, record: dict[str, Any]
    ) -> tuple[Evaluation, Quadratic, Boundary, bool]:
        """Move onto any boundary reached; the last says whether that is a peak."""
        spec, model = objective.chart.spec, local_model(objective, at)
        jointly = spec.skewed and spec.skewed_errors and not spec.skewed_rows
        # A peak within rounding of a boundary is moved onto it, and stays a peak.
        boundary, concave = Boundary(at.x[0]), bool(model.concave[0])
        if model.gain[0] < 100 * _CONVERGED or (jointly and not self.settings.maxiter):
            layout = self.problem.layout
            boundary = find_boundary(objective, layout, at.x[0], at.value[0])
        if not boundary.notes:
            return at, model, boundary, concave
        smooth = spec.q > 1 and concave and model.gain[0] < _CONVERGED
        sharp = {"skew_re", "skew_error"} <= set(boundary.notes)
        if (
            jointly
            and sharp
            and not smooth
            and (peak := on_a_cusp(objective, boundary.x))
        ):
            record["cusp"] = True
            return peak, local_model(objective, peak), boundary, True
        moved = np.abs(boundary.x - at.x[0]) / model.scales[0]
        if spec.skewed_rows and moved.max() < 1e-3:  # Another Hessian is costly.
            return replace(at, x=boundary.x[None]), model, boundary, concave
        at = objective.evaluate(boundary.x[None])
        model = local_model(objective, at)
        return at, model, boundary, concave or bool(model.concave[0])

    def _checked(self, point: Point) -> tuple[float, float]:
        """The log-likelihood, and the most that a finer rule changes a subject's."""
        fine, finer = (
            paired.subject_density(
                self.problem.spec, self.problem.panel, point[None], rule
            )
            for rule in (paired.FINE, paired.CHECK)
        )
        return float(fine.sum()), float(np.abs(fine - finer).max())

    def _passed_over(self) -> str:
        """That the search met subjects who leave the likelihood without a bound."""
        causes = (
            exact_subjects(self.problem, spike, 3) for spike in self.search.spikes
        )
        cause = next(filter(None, causes), "")
        return cause and f"{cause} This fit is the highest of the other peaks."

    def _failure(self, gain: float, concave: bool, value: float, method: str) -> str:
        if not concave:
            reason = "the search stopped where the log-likelihood still curves upwards"
        elif not gain < _CONVERGED:
            reason = (
                "the gradient is not zero (the log-likelihood could rise by about "
                f"{gain:.2g})"
            )
        elif value < self.highest - 1e-3:
            reason = (
                f"this local maximum is {self.highest - value:.3g} below the highest"
            )
        else:
            return ""
        remedies = ['method="auto"'] if method != "auto" else []
        remedies += ["a larger maxiter"] if self.settings.maxiter is not None else []
        remedies += [
            "fewer random effects",
            "a simpler correlation or fixed tail parameters",
        ]
        return f"The fit did not converge: {reason}. Try {', '.join(remedies)}."


def _search_record(peaks: Peaks) -> dict[str, Any]:
    return {
        "starts": peaks.n_starts,
        "peaks": peaks.ends.value[np.isfinite(peaks.ends.value)],
    }
