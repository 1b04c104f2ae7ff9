"""The Dirichlet process as a family of random effects."""

import math
from numbers import Real
from typing import Any

from smskew.families.family import Family, as_family
from smskew.numerics.messages import check_count
from smskew.storage.record import recorded

SAMPLERS = ("stick-breaking", "polya-urn")


@recorded("Dirichlet process")
class DirichletProcess(Family):
    """Random effects from an unknown, discrete distribution ``G ~ DP(M, base)``.

    Only :meth:`SkewMixedLM.sample` fits it (Rikhtehgaran and Kazemi, 2013).

    Parameters
    ----------
    base : {"normal", "sahu-skew-normal"}
        The distribution of the atoms of ``G``. Its parameters are estimated.
    concentration : float or scipy distribution, optional
        ``M``: a number to hold it at, or a Gamma prior such as
        ``stats.gamma(2, scale=1)``, which is the default. A larger ``M`` gives more
        clusters.
    sampler : {"stick-breaking", "polya-urn"}
        Both have the same posterior. The second needs no truncation.
    truncation : int
        The number of sticks. Sampling warns if they are too few.
    """

    #: The value at which M is held, or None.
    concentration: float | None
    #: The shape and rate of M's prior.
    gamma: tuple[float, float]
    sampler: str
    truncation: int

    def __init__(
        self,
        base: Family | str = "normal",
        concentration: Any = None,
        sampler: str = "stick-breaking",
        truncation: int = 100,
    ) -> None:
        atoms = as_family(base, "base")
        if atoms.name not in ("normal", "sahu-skew-normal"):
            raise ValueError(
                f'base must be "normal" or "sahu-skew-normal"; got "{atoms.name}".'
            )
        if sampler not in SAMPLERS:
            raise ValueError(f"sampler must be one of {SAMPLERS}; got {sampler!r}.")
        if check_count("truncation", truncation, 2) > 10_000:
            raise ValueError(
                f"truncation is at most 10,000; got {truncation:,}. For no truncation "
                'at all, use sampler="polya-urn".'
            )
        super().__init__(atoms.tail, atoms.skewed, atoms.coordinatewise)
        self.concentration, self.gamma = _concentration(concentration)
        self.sampler = sampler
        self.truncation = int(truncation)

    @property
    def base(self) -> str:
        """The name of the base distribution, from which clusters' effects are drawn."""
        return super().name

    @property
    def name(self) -> str:
        """The name shown in summaries, such as "Dirichlet process (normal base)"."""
        return f"Dirichlet process ({self.base} base)"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DirichletProcess) and vars(self) == vars(other)

    __hash__ = Family.__hash__

    def __repr__(self) -> str:
        held = self.concentration
        suffix = "" if held is None else f", concentration={held:g}"
        return f'DirichletProcess(base="{self.base}"{suffix})'


def _concentration(argument: Any) -> tuple[float | None, tuple[float, float]]:
    """Read the ``concentration`` argument of a Dirichlet process.

    Return the value at which it is held, or None, and then the shape and rate of its
    Gamma prior.
    """
    default = 2.0, 1.0
    if argument is None:
        return None, default
    if isinstance(argument, Real) and 0 < float(argument) < math.inf:
        return float(argument), default
    name = getattr(getattr(argument, "dist", None), "name", None)
    if name in ("gamma", "expon") and argument.support()[0] == 0:
        rate = float(argument.mean() / argument.var())
        return None, (float(argument.mean()) * rate, rate)
    raise ValueError(
        "concentration must be a positive number, or a Gamma prior such as "
        f"scipy.stats.gamma(2, scale=1); got {argument!r}."
    )
