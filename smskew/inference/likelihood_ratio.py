"""The likelihood-ratio test of nested models, with its proper reference."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

from smskew.component import Nesting
from smskew.inference.bootstrap import simulated_rows
from smskew.inference.fits import Fitted, require_comparable
from smskew.inference.refit import refit, report_failures, require_estimates
from smskew.numerics.arguments import check_count
from smskew.numerics.arrays import Array
from smskew.parallel import run_tasks, seeds
from smskew.parameters import Specification
from smskew.problem import Problem


class LikelihoodRatio(tuple[float, float, int]):
    """``(statistic, pvalue, df)``, as statsmodels returns it.

    Attributes
    ----------
    reference : str
        The distribution that gave the p-value.
    replicates : ndarray
        The statistic in each bootstrap replicate, if there was a bootstrap.
    n_failed : int
        Replicates that could not be fitted, and were left out.
    """

    reference = ""
    replicates: Array = np.zeros(0)
    n_failed = 0

    @property
    def statistic(self) -> float:
        """Twice the gain in log-likelihood."""
        return self[0]

    @property
    def pvalue(self) -> float:
        """The p-value, under ``reference``."""
        return self[1]

    @property
    def df(self) -> int:
        """The number of parameters that the larger model adds."""
        return self[2]

    def __repr__(self) -> str:
        return (
            f"LR = {self[0]:.4f}, p = {self[1]:.4g}, df = {self[2]} ({self.reference})"
        )


@dataclass(frozen=True)
class _Reference:
    """The large-sample distribution of the statistic under the smaller model."""

    df: int
    #: Parameters at the end of their range.
    boundaries: int
    #: The loadings of one skewing variable added to normal effects, whose direction
    #: has no effect there. A variable with one loading is regular in its cube.
    singular: int
    unidentified: bool
    #: Whether two skewing variables are added that can stand in for each other.
    overlapping: bool = False

    def pvalue(self, statistic: float) -> float:
        if statistic <= 0:
            return 1.0
        tail = special.chdtrc(self.df, statistic)
        if self.boundaries:
            # Exact for one boundary (Self and Liang), an upper bound for more.
            fewer = special.chdtrc(self.df - 1, statistic) if self.df > 1 else 0.0
            tail = (tail + fewer) / 2
        # The statistic is then the largest squared z of a cubic form over directions,
        # whose correlation is cos³. The tube formula gives this multiple of the tail.
        return float(min(tail * 3 ** (max(self.singular - 1, 0) / 2), 1.0))

    def __str__(self) -> str:
        text = f"chi2({self.df})"
        if self.boundaries:
            text = f"an equal mixture of chi2({self.df - 1}) and {text}"
        if self.singular > 1:
            text += ", enlarged for the unknown direction of skewness"
        if self.unidentified:
            return f"{text}; a rough guide only"
        bound = self.boundaries > 1 or self.singular > 1 or self.overlapping
        return text + "; conservative" * bound


def _spans(larger: Array, smaller: Array) -> bool:
    basis = np.linalg.qr(larger)[0]
    left = np.linalg.norm(smaller - basis @ (basis.T @ smaller), axis=0)
    return bool((left <= 1e-6 * np.linalg.norm(smaller, axis=0)).all())


def _blocks(problem: Problem) -> list[Array]:
    cuts = np.cumsum(problem.spec.blocks)[:-1]
    return np.split(problem.design.rows.exog_re, cuts, axis=1)


def _in_step(full: Problem, null: Problem) -> bool:
    """Whether the rows are in the same order."""
    one, other = full.design.rows.endog, null.design.rows.endog
    return bool(np.array_equal(np.asarray(one), np.asarray(other)))


def _same_times(full: Problem, null: Problem) -> bool:
    """Whether both order and space each subject's rows alike, where that matters."""
    if null.spec.structure is None or not null.spec.structure.uses_time:
        return True
    codes, lags = full.design.rows.codes, []
    for time in (full.design.rows.time, null.design.rows.time):
        lags.append(time - (np.bincount(codes, time) / np.bincount(codes))[codes])
    return _spans(lags[0][:, None], lags[1][:, None])


def _skewness_within(full: Problem, null: Problem) -> bool:
    if not null.spec.skewed:
        return True
    big, small = (
        p.design.rows.exog_re[:, list(p.spec.skew_terms)] for p in (full, null)
    )
    shifted = full.spec.center != null.spec.center
    absorbed = not shifted or _spans(full.design.rows.exog, null.design.rows.exog_re)
    if full.spec.coordinatewise:  # Each variable must load on one effect alone.
        single = null.spec.coordinatewise or not null.spec.splits_a_block
        single &= null.spec.n_skewing == small.shape[1]
        matched = (any(_spans(b[:, None], s[:, None]) for b in big.T) for s in small.T)
        return absorbed and single and all(matched)
    if null.spec.coordinatewise:
        # A λ held at zero still lets Δ spread to the effects correlated with this one.
        alone = null.spec.pattern[null.spec.skew_terms[0]].sum() == 1
        if null.spec.n_skewing > 1 or (full.spec.splits_a_block and not alone):
            return False
    return absorbed and _spans(big, small)


def _error_skewness_within(full: Problem, null: Problem) -> bool:
    big, small = full.spec, null.spec
    if small.errors is None or not small.skewed_errors:
        return True
    exog = full.design.rows.exog
    level = len(small.errors.sizes) == 1 and small.structure is None
    absorbed = big.center == small.center or (
        level and _spans(exog, np.ones((len(exog), 1)))
    )
    return absorbed and big.skewed_errors and big.skewed_rows == small.skewed_rows


def _tail_nesting(big: Specification, small: Specification) -> Nesting | None:
    """A shared weight and a weight on one part meet only where both are normal."""
    if big.own_tail is None:
        apart = small.own_tail is not None
        return None if apart else big.tail.nesting(small.tail)
    parts = [big.tail.nesting(small.tail), big.own_tail.nesting(small.error_tail)]
    if None in parts:
        return None
    return parts[1] if big.tail.is_normal else parts[0]


def _reference(full: Problem, null: Problem) -> _Reference:
    """Refuse models that are not nested."""
    big, small = full.spec, null.spec
    tail = _tail_nesting(big, small)
    serial = (
        big.structure.nesting(small.structure) if big.structure else Nesting.REGULAR
    )
    within = {
        "tail": tail is not None,
        "correlation": serial is not None and small.n_correlation <= big.n_correlation,
        "times": _same_times(full, null),
        "skewness": _skewness_within(full, null),
        "errors' skewness": _error_skewness_within(full, null),
        "fixed effects": _spans(full.design.rows.exog, null.design.rows.exog),
        "random effects": all(
            any(_spans(b, s) for b in _blocks(full)) for s in _blocks(null)
        ),
    }
    df = full.layout.size - null.layout.size
    if df <= 0 or not all(within.values()):
        parts = " and ".join(name for name, holds in within.items() if not holds)
        raise ValueError(
            "The restricted model is not a special case of this one"
            + (f" (see its {parts})" if parts else ", with fewer parameters")
            + ". Call compare_lr_test on the larger fit, or use smskew.compare for "
            "models that are not nested."
        )
    new_skew = len(big.skew_terms) if small.tail.is_normal and not small.skewed else 0
    new_errors = big.skewed_errors and not (big.skewed_rows or small.skewed_errors)
    return _Reference(
        df,
        big.q - small.q + [tail, serial].count(Nesting.BOUNDARY),
        0 if big.coordinatewise else new_skew,
        Nesting.UNIDENTIFIED in (tail, serial),
        new_errors and new_skew > 0,
    )


def _replicate(full: Fitted, null: Fitted, seed: np.random.SeedSequence) -> float | str:
    rows = simulated_rows(null.problem, null.fit.point, seed)
    small = refit(null.problem, null.fit, rows)
    big = refit(
        full.problem, full.fit, replace(full.problem.design.rows, endog=rows.endog)
    )
    if isinstance(small, str) or isinstance(big, str):
        return small if isinstance(small, str) else str(big)
    return max(2 * (big.llf - small.llf), 0.0)


def likelihood_ratio(
    full: Fitted,
    null: Fitted,
    nboot: int | None,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> LikelihoodRatio:
    """Test ``null`` within ``full``, by a bootstrap if ``nboot`` is given."""
    require_comparable(full, null)
    for each in (full, null):
        require_estimates(each.fit, "A likelihood-ratio test")
        if each.fit.record.get("penalty"):
            raise ValueError("A likelihood-ratio test needs fits with penalized=False.")
    if not _in_step(full.problem, null.problem):
        raise ValueError(
            "The fits have their rows in different orders. Fit both to one table."
        )
    reference = _reference(full.problem, null.problem)
    statistic = 2 * (full.fit.llf - null.fit.llf)
    if statistic < -0.01:
        raise ValueError(
            "The restricted fit has the higher log-likelihood, by "
            f"{-statistic / 2:.3g}, so it is not a special case of this one, or this "
            "one is not at its maximum."
        )
    statistic = statistic if statistic > 1e-5 else 0.0
    if nboot is not None:
        return _bootstrapped(full, null, statistic, nboot, rng, n_jobs, progress)
    if reference.unidentified:
        warnings.warn(
            "A parameter of the larger model has no effect under the smaller one, so "
            "the chi-square p-value is a rough guide only. Use nboot=999.",
            ValueWarning,
            stacklevel=3,
        )
    result = LikelihoodRatio((statistic, reference.pvalue(statistic), reference.df))
    result.reference = str(reference)
    return result


def _bootstrapped(
    full: Fitted,
    null: Fitted,
    statistic: float,
    nboot: int,
    rng: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> LikelihoodRatio:
    check_count("nboot", nboot, 2)
    full, null = (Fitted(each.problem.portable(), each.fit) for each in (full, null))
    work = partial(_replicate, full, null)
    outcomes = run_tasks(work, seeds(rng, nboot), "Bootstrap", n_jobs, progress)
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(failures) == nboot:
        raise ValueError(f"Every refit failed. The first: {failures[0]}")
    report_failures(failures, nboot)
    replicates = np.array([value for value in outcomes if not isinstance(value, str)])
    pvalue = (1 + np.count_nonzero(replicates >= statistic)) / (1 + len(replicates))
    result = LikelihoodRatio((statistic, float(pvalue), full.n_params - null.n_params))
    result.reference = f"parametric bootstrap, {len(replicates)} replicates"
    result.replicates, result.n_failed = replicates, len(failures)
    return result
