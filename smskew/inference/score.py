"""What the score tests share: their result, and the efficient information."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from smskew.likelihood.problem import Problem
from smskew.numerics.arrays import Array
from smskew.storage import Stored
from smskew.storage.record import recorded


@recorded("score test")
@dataclass(frozen=True, repr=False)
class ScoreTest(Stored):
    """The result of a score test.

    Attributes
    ----------
    title : str
        The test and its hypotheses, in words.
    statistic : float
        A chi-square on ``df`` degrees of freedom, or for a one-sided test a z value.
    df : int
    pvalue : float
    zvalues : Series
        The signed, standardised score of each parameter tested, on its own.
    one_sided : bool
        Whether ``statistic`` is a z value.
    reliable : bool
        False if the data break an assumption of the test. The notes say which.
    notes : tuple of str
    """

    title: str
    statistic: float
    df: int
    pvalue: float
    zvalues: pd.Series
    one_sided: bool = False
    reliable: bool = True
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        name = "z" if self.one_sided else f"chi2({self.df})"
        side = " (one-sided)" if self.one_sided else ""
        chance = "< 1e-300" if self.pvalue < 1e-300 else f"= {self.pvalue:.4g}"
        lines = [self.title, f"{name} = {self.statistic:.3f}, p {chance}{side}"]
        if not self.one_sided:
            lines += [f"  {label}: z = {z:.3f}" for label, z in self.zvalues.items()]
        return "\n".join(lines + [textwrap.fill(note, 78) for note in self.notes])


def _inverse(information: Array, least: float) -> tuple[Array, int]:
    """Return a generalised inverse of an information matrix, and its rank.

    The matrix is first scaled to a unit diagonal, so that units do not matter.
    Eigenvalues of at most ``least`` then count as zero.
    """
    spread = np.sqrt(np.maximum(np.diag(information), 0))
    spread = np.where(spread > 0, spread, np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(spread, spread))
    root = (
        vectors[:, values > least] / np.sqrt(values[values > least]) / spread[:, None]
    )
    return root @ root.T, root.shape[1]


def efficient(score: Array, information: Array, tested: Array) -> tuple[Array, Array]:
    """Return the efficient score and information of the parameters that are tested.

    ``tested`` holds their positions. What the scores of all the other parameters
    explain is taken out by regression.
    """
    nuisance = np.delete(np.arange(len(score)), tested)
    inverse, _ = _inverse(information[np.ix_(nuisance, nuisance)], 1e-10)
    slopes = information[np.ix_(tested, nuisance)] @ inverse
    remaining = (
        information[np.ix_(tested, tested)]
        - slopes @ information[np.ix_(nuisance, tested)]
    )
    return score[tested] - slopes @ score[nuisance], remaining


def without_pinned(information: Array, sizes: Array, subjects: int) -> Array:
    """Zero the rows and columns of an information matrix for parameters that sit on a
    boundary of the parameter space.

    The scores of such parameters are rounding noise, which would spoil a score test.
    They are recognised by their negligible information, given ``sizes``, a typical
    scale for each parameter, and the number of ``subjects``.
    """
    live = np.diag(information) * sizes**2 > 1e-9 * subjects
    return information * np.outer(live, live)


def chi_square_test(
    title: str, score: Array, information: Array, labels: Sequence[str]
) -> ScoreTest:
    """Return the chi-square score test ``score'·information⁻¹·score``, with a z value
    for each parameter.

    ``labels`` names the parameters tested, and ``title`` heads the printed result.
    """
    if not (np.diag(information) > 0).all():
        raise ValueError("These data carry no information for this test.")
    inverse, df = _inverse(information, 1e-11)
    statistic = float(score @ inverse @ score)
    zvalues = pd.Series(score / np.sqrt(np.diag(information)), index=list(labels))
    pvalue = float(special.chdtrc(df, statistic))
    return ScoreTest(title, statistic, df, pvalue, zvalues)


def require_independent_subjects(problem: Problem) -> None:
    """Refuse a model whose score is not a sum over independent, uncensored subjects."""
    if reason := problem.likelihood.why_no_score_test:
        raise ValueError(reason)
