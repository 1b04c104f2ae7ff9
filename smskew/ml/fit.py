"""Maximum likelihood from end to end: search, boundary, verdict, covariance."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from smskew.likelihood import tuning
from smskew.likelihood.objective import Objective, Peaks, Summit
from smskew.likelihood.problem import Problem
from smskew.likelihood.skew_starts import is_level
from smskew.ml.boundary import Boundary, find_boundary
from smskew.ml.degeneracy import Flaw, exact_subjects, find_flaw, refuse_exact_subjects
from smskew.ml.information import Curvature
from smskew.ml.methods import METHODS, method_names
from smskew.ml.regularized import Regularized
from smskew.ml.search import Search
from smskew.ml.settings import Settings
from smskew.numerics.arrays import Array
from smskew.numerics.newton import Evaluation
from smskew.numerics.progress import Progress
from smskew.numerics.wald import Reference, Wald
from smskew.parameters import Point
from smskew.storage.record import recorded

_EXACT = (
    "The fit did not converge: the random effects fit the responses exactly, so the "
    "error variance falls to zero. Try fewer random effects."
)
_SINGULAR = (
    "The fit did not converge: the errors' covariance tends to a singular one, where "
    "the likelihood has no bound. There are too few subjects for so many visits, or "
    "some rows with a variance of their own are fitted exactly. Use fewer visits, a "
    "structure such as Toeplitz() or AR(1), or a simpler variance formula."
)
#: The largest √(Δ'D⁻¹Δ) where the errors are too small to blur an edge; λ is 7,000.
_BLUNT = 1 - 1e-8
_TINY = (
    "The error variance is tiny beside that of the random effects, so their edge is "
    "too sharp to compute, and lambda was held to 7,000. The log-likelihood is a "
    "little short of its maximum; the estimates and their default errors stand."
)


@recorded("fit")
@dataclass(frozen=True)
class Fit:
    """A model's estimates, with their covariance and the verdict on the search."""

    point: Point
    llf: float
    covariance: Array
    settings: Settings
    #: None for parameters that were given rather than estimated.
    converged: bool | None = None
    #: Why the fit did not converge, and what to try; empty if it did.
    failure: str = ""
    #: The name of each quantity that sits on a boundary, with a note about it.
    boundaries: dict[str, str] = field(default_factory=dict)
    #: The names of the parameters that the data cannot determine.
    unidentified: tuple[str, ...] = ()
    #: Why some estimate cannot be read as it stands; empty if all can.
    caution: str = ""
    #: How the optimiser fared, which users read as ``mle_retvals``.
    record: dict[str, Any] = field(default_factory=dict)
    #: Positions of the parameters that a boundary holds.
    held: tuple[int, ...] = ()
    #: The fixed effects' degrees of freedom; None for the normal distribution.
    reference: Reference | None = None
    #: The regularized fit behind a small-sample covariance.
    regularized: Regularized | None = None
    #: Positions of the parameters that have a standard error but no Wald interval.
    no_interval: tuple[int, ...] = ()
    #: For each fixed effect, how often a large-sample 5% test would reject if the
    #: small-sample covariance is right.
    large_sample_sizes: tuple[float, ...] = ()
    #: Why some figures are less exact than they look; empty if none is.
    doubt: str = ""
    #: The parameters that the design or the data leave without meaning, and why.
    flaw: Flaw | None = None
    #: The inverse information, before any sandwich or small-sample adjustment.
    observed: Array | None = None

    def fixed_effects(self, problem: Problem) -> Wald:
        """Return the estimates of β, their covariance and their tests' degrees of
        freedom.
        """
        fixed = problem.layout.at["fixed"]
        estimates = problem.spec.estimates(self.point)
        return Wald(estimates.fixed, self.covariance[fixed, fixed], self.reference)

    @property
    def is_unrivalled(self) -> bool:
        """Whether the multi-start search ran, and found no other maximum nearly as
        high.
        """
        peaks = self.record.get("peaks", ())
        if self.record.get("method") != "auto" or not len(peaks):
            return False
        return bool((peaks[0] - np.asarray(peaks[1:]) > tuning.UNRIVALLED).all())

    def rival_peak(self) -> float | None:
        """Return the log-likelihood gap from the best local maximum to its next rival.

        A rival lies within the 95% likelihood interval, and more than 0.05 below the
        best. The result is None if the search found no rival.
        """
        peaks = np.asarray(self.record.get("peaks", ()))
        drops = peaks[:1] - peaks[1:]
        drops = drops[(drops > 0.05) & (drops < 1.92)]
        return float(drops.min()) if len(drops) else None


def fit(
    problem: Problem,
    settings: Settings,
    start: Point | None = None,
    is_near: bool = False,
) -> Fit:
    """Fit a model by maximum likelihood, and return the estimates and covariance.

    ``start`` holds sets of starting values. ``is_near`` says that it is the only local
    maximum for a similar data set, which may spare most of the search.
    """
    settings.check(problem)
    with Progress("Fitting", settings.progress) as progress, np.errstate(all="ignore"):
        result = _Run(problem, settings, progress).climb(start, is_near)
        point = result.point
        troubled = result.failure or result.unidentified
        # An edge can be sharper than the arithmetic can follow.
        sharp = np.trace(point.dispersion) > 1e7 and point.sigma > 1e-10
        if troubled and sharp and problem.spec.skewed:
            blunt = _Run(problem, settings, progress, _BLUNT).climb(point[None])
            result = replace(blunt, doubt=_TINY) if blunt.converged else result
    return result


class _Run:
    """One attempt to fit a model, with the log-likelihoods met on the way.

    ``reach`` caps the effects' skewness √(Δ'D⁻¹Δ), which is 1 where λ is infinite.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        progress: Progress,
        reach: float = 1.0,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.progress = progress
        self.search = Search(
            settings.reml, settings.penalty, monitor=self._monitor, reach=reach
        )
        self.path: list[float] = []
        #: The height of the search's best peak, which a local method must match.
        self.highest = -np.inf

    def _monitor(self, value: float) -> None:
        """Record one iteration's log-likelihood, and show it as progress."""
        self.path.append(value)
        self.progress.advance(remark=f"log-likelihood {value:.3f}")

    def climb(self, start: Point | None, is_near: bool = False) -> Fit:
        """Try each requested optimiser in turn, and return the first fit that
        converges.

        Each starts where the one before ended. If none converges, the last fit is
        returned. ``is_near`` says that ``start`` is the only maximum for similar data.
        """
        for name in method_names(self.settings.method):
            auto = name == "auto"
            result = (
                self.by_search(start, is_near) if auto else self.by_method(name, start)
            )
            if result.converged:
                break
            start = result.point[None]
        return result

    def by_search(self, start: Point | None, is_near: bool) -> Fit:
        """Return the fit at the highest maximum found from many starting values.

        If ``is_near``, ``start`` is the only maximum for similar data, and may suffice.
        """
        problem = self.problem
        search = self.search
        if self.settings.maxiter is not None:
            search = replace(search, maxiter=self.settings.maxiter)
        if is_near and start is not None:
            peaks = search.rerun(problem.likelihood, problem.panel, start)
        else:
            peaks = search.run(problem.likelihood, problem.panel, start)
        record = {"method": "auto", "iterations": peaks.iterations, **_record(peaks)}
        return self._finish(peaks.objective, peaks.ends[:1], record)

    def by_method(self, name: str, start: Point | None) -> Fit:
        """Return the fit that the named local algorithm reaches from one start.

        If ``start`` is None, the full search runs first and supplies its best start.
        """
        problem = self.problem
        record = {}
        if start is None:
            peaks = self.search.run(problem.likelihood, problem.panel)
            start = peaks.starts
            self.highest = peaks.height
            record = _record(peaks)
        objective = self.search.objective(problem.likelihood, problem.panel, start[0])
        x = objective.search_coords.encode(start[0])
        self.path = [float(objective.value(x[None])[0])]
        x = METHODS[name](objective, x, self.settings.maxiter, self._monitor)
        record |= {"method": name, "iterations": len(self.path) - 1}
        record["llf_path"] = np.array(self.path)
        return self._finish(objective, objective.evaluate(x[None]), record)

    def _finish(
        self, objective: Objective, at: Evaluation, record: dict[str, Any]
    ) -> Fit:
        """Turn the parameters ``at`` which an optimiser stopped into a full fit.

        They are moved onto any boundary of the parameter space that they have reached,
        checked for convergence, and given a covariance. ``record`` becomes
        ``mle_retvals``.
        """
        if not np.isfinite(at.value[0]):
            raise ValueError(
                "The log-likelihood is not finite at any starting value. The random "
                "effects may fit the response exactly, leaving no error variance."
            )
        coords = objective.coords
        (end, boundary) = self._settle(objective, at)
        x = end.at.x[0]
        value = float(end.at.value[0])
        gain = float(end.model.gain[0])
        tiny_gain = min(1e-8 + 1e-10 * objective.panel.n_rows, tuning.CONVERGED)
        if end.concave and gain < tiny_gain and not boundary.notes:  # One more step.
            move, _, rise = end.model.step(np.full(1, 1e-4))
            x = x + move[0]
            value = value + float(rise[0])
        point = coords.decode(x)
        penalty = float(coords.penalty(x[coords.n_linear :]))
        refuse_exact_subjects(self.problem, point)
        llf, checks, inexact = objective.verified(point, value + penalty)
        failure = self._failure(gain, end.concave, value, record["method"])
        failure = _EXACT if point.sigma < 1e-10 else failure
        if failure and coords.spec.covariance.is_singular(
            objective.panel, point.covariance
        ):
            failure = _SINGULAR
        if failure and (doubts := self.problem.design.names.doubts):
            failure = f"The fit did not converge. The likely cause: {doubts[-1]}"
        converged = not (failure or inexact)
        record |= end.record | checks | {"converged": converged, "gain": gain}
        record |= {"concave": end.concave, "penalty": penalty}
        estimate = Fit(
            point,
            llf,
            np.zeros((0, 0)),
            self.settings,
            converged,
            failure or inexact,
            boundary.notes,
            record=record,
            held=tuple(boundary.pinned),
            doubt=self._passed_over() or objective.doubt(checks),
        )
        return self._with_covariance(estimate, objective, end)

    def _settle(self, objective: Objective, at: Evaluation) -> tuple[Summit, Boundary]:
        """Move the final estimates onto any boundary, such as a zero variance, that
        costs no log-likelihood.

        Returns the estimates with the log-likelihood's quadratic approximation there,
        and the boundaries of the parameter space on which they lie.
        """
        model = objective.local_model(at)
        boundary = Boundary(at.x[0])
        end = Summit(at, model, bool(model.concave[0]))
        close = model.gain[0] < 100 * tuning.CONVERGED
        if close or (objective.has_kinks and not self.settings.maxiter):
            boundary = find_boundary(
                objective, self.problem.layout, at.x[0], at.value[0]
            )
        if boundary.notes:
            end = objective.on_boundary(end, boundary.x, boundary.notes)
        return end, boundary

    def _with_covariance(self, fit: Fit, objective: Objective, end: Summit) -> Fit:
        """Return the fit with its estimates' covariance, noting any unidentified ones.

        The covariance is NaN for each parameter that a boundary, the design or the data
        leave without a standard error.
        """
        problem = self.problem
        layout = self.problem.layout
        held = list(fit.held)
        at = end.at
        if self.settings.cov_type == "expected":
            at = replace(at, hessian=-objective.expected_information(at.x[0])[None])
        curvature = Curvature.of(objective, at, layout, held)
        deltas = range(layout.size)[layout.delta]
        if set(deltas) & set(curvature.unidentified) and is_level(fit.point):
            # Δ has no information at zero, which is no fault of the design.
            held = sorted({*held, *deltas})
            fit.record["symmetric"] = True
            curvature = Curvature.of(objective, at, layout, held)
        flaw = find_flaw(problem, fit.point) or Flaw("", [], unidentified=False)
        loose = set(curvature.unidentified if fit.converged else [])
        loose.update(flaw.places if flaw.unidentified else [])
        blank = [*held, *curvature.unidentified, *flaw.places]
        model = problem.spec.covariance
        if caution := model.serial.caution(
            model.part(model.serial, fit.point.covariance)
        ):
            blank.append(layout.at["correlation"].start)
        matrix = inverse = curvature.loadings @ curvature.loadings.T
        if self.settings.cov_type == "sandwich":
            matrix = curvature.sandwich(objective.scores(at.x[0]))
        matrix = np.where(end.concave, matrix, np.nan)
        matrix[blank] = matrix[:, blank] = np.nan
        return replace(
            fit,
            covariance=matrix,
            observed=np.where(np.isnan(matrix), np.nan, inverse),
            unidentified=tuple(layout.names[j] for j in sorted(loose)),
            caution=caution,
            held=tuple(held),
            flaw=flaw if flaw.message else None,
        )

    def _passed_over(self) -> str:
        """Return a warning if the search discarded a solution of unbounded likelihood.

        It names the exactly fitted subjects that cause this, and is otherwise empty.
        """
        size = self.problem.spec.covariance.size  # It searches simpler structures too.
        points = (p for p in self.search.passed_over if len(p.covariance) == size)
        causes = (exact_subjects(self.problem, p, 3) for p in points)
        cause = next(filter(None, causes), "")
        return cause and f"{cause} This fit is the highest of the other peaks."

    def _failure(self, gain: float, concave: bool, value: float, method: str) -> str:
        """Return a message that says why the fit did not converge; empty if it did.

        ``gain`` is the rise in the log-likelihood that a Newton step predicts, and
        ``value`` is the height reached.
        """
        if not concave:
            reason = "the search stopped where the log-likelihood still curves upwards"
        elif not gain < tuning.CONVERGED:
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


def _record(peaks: Peaks) -> dict[str, Any]:
    """Return the number of starts and the maxima's log-likelihoods, to report."""
    heights = peaks.ends.value
    return {"starts": peaks.n_starts, "peaks": heights[np.isfinite(heights)]}
