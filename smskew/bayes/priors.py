"""Priors as users state them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from smskew.families import Family, pair_families

#: The priors of Lachos, Dey and Cancho (2009, section 5), as scipy's arguments.
_LACHOS_TAILS: dict[str, dict[str, tuple[str, tuple[float, ...]]]] = {
    "normal": {},
    "t": {"nu": ("expon", (3, 10))},
    "slash": {"nu": ("gamma", (0.01, 0, 1000))},
    "contaminated-normal": {"nu": ("uniform", (0, 1)), "gamma": ("uniform", (0, 1))},
}


@dataclass(frozen=True)
class Priors:
    """Priors for :meth:`SkewMixedLM.sample`, in the data's units.

    Whatever is left out gets a weakly informative default that follows the scale
    of the data, so that a change of units changes nothing else.

    Parameters
    ----------
    fixed : tuple, optional
        ``(mean, sd)`` of independent normals for the fixed effects. Each is a
        number, or has an entry for every effect.
    delta : tuple, optional
        ``(mean, sd)`` of independent normals for Δ. Only for Sahu's family, or for
        one block of random effects with every λ free.
    dispersion : tuple, optional
        ``(df, scale)`` of an inverse Wishart for ``D − ΔΔ'``; a number as the scale
        multiplies the identity. With several blocks or with ``skew_terms``, it is
        for each block of ``D``. In Sahu's family it is for ``D − diag(Δ)²``.
    scale : scipy distribution, optional
        For σ², such as ``stats.invgamma(0.1, scale=0.01)``. With skewed errors it is
        for their normal part, ``σ² − delta_error²``.
    tail, correlation : dict, optional
        A scipy distribution for each parameter named, such as
        ``{"nu": stats.expon(loc=3, scale=10)}``. It is cut to the parameter's range.
    delta_error : tuple, optional
        ``(mean, sd)`` of a normal for the errors' Δ.

    Notes
    -----
    Under a :class:`DirichletProcess`, ``delta`` and ``dispersion`` describe the base,
    and ``fixed`` the effects before the mean of ``G`` is added to them.
    """

    fixed: tuple[Any, Any] | None = None
    delta: tuple[Any, Any] | None = None
    dispersion: tuple[float, Any] | None = None
    scale: Any = None
    tail: Mapping[str, Any] = field(default_factory=dict)
    correlation: Mapping[str, Any] = field(default_factory=dict)
    delta_error: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        """Raise TypeError if a prior is not given as the tuple, dict or scipy
        distribution that its argument requires.
        """
        forms = {
            "fixed": "(mean, sd)",
            "delta": "(mean, sd)",
            "delta_error": "(mean, sd)",
            "dispersion": "(df, scale)",
        }
        for name, form in forms.items():
            stated = getattr(self, name)
            if not (stated is None or (isinstance(stated, tuple) and len(stated) == 2)):
                raise TypeError(
                    f"The prior {name} must be a tuple {form}; got {stated!r}."
                )
        for name in ("tail", "correlation"):
            if not isinstance(getattr(self, name), Mapping):
                raise TypeError(f"{name} must be a dict of priors by parameter name.")
        scalars = {"scale": self.scale, **self.tail, **self.correlation}
        for name, law in scalars.items():
            frozen = isinstance(getattr(law, "dist", None), stats.rv_continuous)
            if not (frozen or (law is None and name == "scale")):
                raise TypeError(
                    f"The prior for {name} must be a continuous scipy distribution "
                    "with its arguments, such as stats.gamma(2, scale=10); got "
                    f"{law!r}."
                )

    @classmethod
    def lachos(cls, re_family: Family | str, q: int = 2) -> Priors:
        """Return the priors of Lachos, Dey and Cancho (2009), in Framingham's units.

        Parameters
        ----------
        re_family : str or Family
            The model's family.
        q : int
            The number of random effects. The inverse Wishart has ``q + 1`` degrees
            of freedom.

        Returns
        -------
        Priors
        """
        family = pair_families(re_family, None)[0]
        vague = (0.0, float(np.sqrt(1000)))
        free = [family.tail.parameters[j].name for j in family.tail.free]
        tails = _LACHOS_TAILS[family.tail.name]
        return cls(
            fixed=vague,
            delta=_for_skewness(family, vague),
            dispersion=(q + 1, 0.01),
            scale=stats.invgamma(0.1, scale=0.01),
            tail={
                name: getattr(stats, tails[name][0])(*tails[name][1]) for name in free
            },
        )

    @classmethod
    def rikhtehgaran(
        cls, re_family: Family | str, error_family: Family | str | None = None
    ) -> Priors:
        """Return the priors of Rikhtehgaran and Kazemi (2013) for one random effect.

        They were chosen for the units of the tax data.

        Parameters
        ----------
        re_family, error_family : str or Family
            The model's families.

        Returns
        -------
        Priors
        """
        effects, errors = pair_families(re_family, error_family)
        vague = (0.0, 10.0)
        return cls(
            fixed=vague,
            delta=_for_skewness(effects, vague),
            dispersion=(0.02, 0.02),
            scale=stats.invgamma(0.01, scale=0.01),
            delta_error=_for_skewness(errors, vague),
        )


def _for_skewness(
    family: Family, prior: tuple[float, float]
) -> tuple[float, float] | None:
    """Return a prior for the family's skewness Δ, or None if it is symmetric."""
    return prior if family.skewed else None
