"""Whether one model is nested in another, and their likelihood ratio's distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from smskew.data.design import is_within
from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array, spans
from smskew.numerics.parameter import Nesting
from smskew.parameters import Specification
from smskew.parameters.blocks import places


@dataclass(frozen=True)
class NullDistribution:
    """The large-sample distribution of a likelihood ratio under the smaller model."""

    #: The number of parameters that the larger model adds.
    df: int
    #: How many of those the smaller model puts at the end of their range.
    boundaries: int
    #: The number of loadings of a skewing variable that is added to normal effects,
    #: whose direction has no effect there. A variable with one loading is regular in
    #: its cube.
    singular: int
    #: Whether some added parameter has no effect under the smaller model.
    unidentified: bool
    #: Whether two skewing variables are added that can stand in for each other.
    overlapping: bool = False

    def pvalue(self, statistic: float) -> float:
        """Return the chance under the smaller model of so large a likelihood ratio."""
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
        return f"{text}; conservative" if bound else text


def _blocks(problem: Problem) -> list[tuple[Array, Array]]:
    """List each block of correlated random effects, of any grouping factor.

    A block is a pair: each row's level of the factor, and the block's design columns.
    """
    rows = problem.design.rows
    names = problem.design.names
    blocks = [(rows.codes, rows.exog_re[:, at]) for at in places(names.blocks)]
    for factor, factor_rows in zip(names.factors, rows.factors, strict=True):
        # Columns that are tied to one variance all stay in the last block.
        parts = np.split(factor_rows.design, np.cumsum(factor.blocks)[:-1], axis=1)
        blocks += [(factor_rows.codes, part) for part in parts]
    return blocks


def _alike(first: Array, second: Array) -> bool:
    """Return whether two grouping factors, given as each row's level number, split the
    rows into the same groups.
    """
    return is_within(first, second) and is_within(second, first)


def _n_new_effects(full: Problem, null: Problem) -> int:
    """Count the random effects that the larger model adds to the smaller one.

    Each added variance is a boundary parameter of the likelihood-ratio test. Each
    grouping factor is counted separately, and never below zero: an effect that the
    larger model lacks, since its errors' covariance stands in for it, cancels none of
    another factor's.
    """
    groupings: list[Array] = []
    added: list[int] = []
    for problem, sign in (full, 1), (null, -1):
        rows = problem.design.rows
        counts = [problem.spec.q, *(factor.block.q for factor in problem.factors)]
        levels = [rows.codes, *(factor.codes for factor in rows.factors)]
        for codes, count in zip(levels, counts, strict=True):
            same = [j for j, seen in enumerate(groupings) if _alike(seen, codes)]
            if same:
                added[same[0]] += sign * count
            else:
                groupings.append(codes)
                added.append(sign * count)
    return sum(max(count, 0) for count in added)


def in_step(full: Problem, null: Problem) -> bool:
    """Return whether two models have the same responses in the same order."""
    one = full.design.rows.endog
    other = null.design.rows.endog
    return bool(np.array_equal(np.asarray(one), np.asarray(other)))


def offset_gap(full: Problem, null: Problem) -> Array:
    """Return the smaller model's offset less the larger one's, at each row."""
    small, big = (p.design.rows.linear(np.zeros(p.spec.p)) for p in (null, full))
    return small - big


def _same_times(full: Problem, null: Problem) -> bool:
    """Return whether two models order and space each subject's rows alike.

    This is always true if the smaller model's correlation does not depend on time.
    """
    serial = null.spec.covariance.serial
    if not serial.uses_time:
        return True
    if not serial.structure.is_stationary:
        pairs = np.unique([full.design.rows.time, null.design.rows.time], axis=1)
        return all(len(set(times)) == len(times) for times in pairs)
    codes = full.design.rows.codes
    lags = []
    for time in (full.design.rows.time, null.design.rows.time):
        lags.append(time - (np.bincount(codes, time) / np.bincount(codes))[codes])
    return spans(lags[0][:, None], lags[1][:, None])


def _block_nestings(full: Problem, null: Problem) -> dict[str, Nesting | None]:
    """Say how each component of the smaller model's covariance, such as its serial
    correlation, is nested in the larger model's.

    The result maps a component's name to regular nesting, nesting at a boundary of the
    parameter space, nesting that leaves a parameter unidentified, or None if it is not
    nested. The grouping factors are left out, since one may lie within another.
    """
    big, small = (
        {block.name: block for block in problem.without_factors.blocks}
        for problem in (full, null)
    )
    rows = full.design.rows, null.design.rows
    return dict.fromkeys(small) | {
        name: block.nesting(small[name], *rows) if name in small else block.absence
        for name, block in big.items()
    }


def _effects_within(full: Problem, null: Problem) -> bool:
    """Return whether the larger model contains the smaller one's random effects.

    Each block of effects must lie in one of the larger model's blocks, or in the
    covariance of that model's errors.
    """
    structure = full.structure
    rows = full.design.rows
    small = null.spec
    homes = _blocks(full)
    if structure and small.has_partner_errors and not (small.skewed or null.scales):
        if structure.variances and full.visits:
            homes.append(
                (rows.codes, np.eye(len(full.visits))[full.visits.places(rows.time)])
            )
        elif structure.by_visit:
            homes.append((rows.codes, np.ones((len(rows.time), 1))))
    return all(
        any(_alike(b[0], s[0]) and spans(b[1], s[1]) for b in homes)
        for s in _blocks(null)
    )


def _skewness_within(full: Problem, null: Problem) -> bool:
    """Return whether the smaller model's skewness of the random effects is a special
    case of the larger model's.
    """
    if not null.spec.skewed:
        return True
    big, small = (
        p.design.rows.exog_re[:, list(p.spec.effects.skew_terms)] for p in (full, null)
    )
    shifted = full.spec.center != null.spec.center
    absorbed = not shifted or spans(full.design.rows.exog, null.design.rows.exog_re)
    larger = full.spec.effects
    smaller = null.spec.effects
    if full.re_family.coordinatewise:  # Each variable must load on one effect alone.
        single = not smaller.splits_a_block and smaller.n_skewing == small.shape[1]
        matched = (any(spans(b[:, None], s[:, None]) for b in big.T) for s in small.T)
        return absorbed and single and all(matched)
    if null.re_family.coordinatewise:
        # A λ held at zero still lets Δ spread to the effects correlated with this one.
        alone = smaller.pattern[smaller.skew_terms[0]].sum() == 1
        if smaller.n_skewing > 1 or (larger.splits_a_block and not alone):
            return False
    return absorbed and spans(big, small)


def _error_skewness_within(full: Problem, null: Problem) -> bool:
    """Return whether the smaller model's skewness of the errors is a special case of
    the larger model's.
    """
    big = full.spec
    small = null.spec
    exog = full.design.rows.exog
    if not small.error_skew.size:
        return True
    level = len(small.error_skew.sizes) == 1 and not (
        small.covariance.size or null.scales
    )
    absorbed = big.center == small.center or (
        level and spans(exog, np.ones((len(exog), 1)))
    )
    return absorbed and type(big.error_skew) is type(small.error_skew)


def _tail_nesting(big: Specification, small: Specification) -> Nesting | None:
    """Say how the smaller model's tail distributions (normal, t and so on) are nested
    in the larger's, for a likelihood-ratio test.

    The answer is regular, at a boundary of the parameter space, with a parameter
    unidentified, or None if they are not nested. A model whose effects and errors share
    one latent mixing weight, and a model in which only one of the two is heavy-tailed,
    meet only where both are normal.
    """
    effects = big.tail.nesting(small.tail)
    errors = big.error_tail.nesting(small.error_tail)
    if not small.q:  # The shape of effects that do not vary has no say.
        shaped = big.skewed or not (big.shared or big.tail.is_normal)
        return errors and (Nesting.UNIDENTIFIED if shaped else errors)
    if effects is None or errors is None or (big.shared and not small.shared):
        return None
    # A fit has at most one weight, so the two agree unless one of them is regular.
    return effects if errors is Nesting.REGULAR else errors


def null_distribution(full: Problem, null: Problem) -> NullDistribution:
    """Return the distribution of the likelihood ratio of ``full`` against ``null``.

    A ValueError names the parts that differ if the models are not nested.
    """
    big = full.spec
    small = null.spec
    tail = _tail_nesting(big, small)
    blocks = _block_nestings(full, null)
    same = _alike(full.design.rows.codes, null.design.rows.codes)
    within = {
        "subject": same or (small.is_normal and null.structure is None),
        "tail": tail is not None,
        **{name: nesting is not None for name, nesting in blocks.items()},
        "times": _same_times(full, null),
        "skewness": _skewness_within(full, null),
        "errors' skewness": _error_skewness_within(full, null),
        "fixed effects": spans(full.design.rows.exog, null.design.rows.exog),
        "offset": spans(full.design.rows.exog, offset_gap(full, null)[:, None]),
        "random effects": _effects_within(full, null),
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
    new = big.effects.variables if small.tail.is_normal and not small.skewed else []
    new_errors = big.error_skew.by_subject and not small.error_skew.size
    return NullDistribution(
        df,
        _n_new_effects(full, null) + [tail, *blocks.values()].count(Nesting.BOUNDARY),
        max(map(len, new), default=0),
        Nesting.UNIDENTIFIED in (tail, *blocks.values()) or not (same or big.is_normal),
        new_errors and bool(new),
    )
