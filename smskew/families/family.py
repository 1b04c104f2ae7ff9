"""Families as users name them: a tail, with or without skewness."""

import difflib
from dataclasses import dataclass
from numbers import Real

from smskew.families.contaminated import ContaminatedTail
from smskew.families.normal import NormalTail
from smskew.families.power import NORMAL_LIMIT
from smskew.families.slash import SlashTail
from smskew.families.student import RowStudentTail, StudentTail
from smskew.families.tail import Tail
from smskew.storage.record import recorded


@recorded("family")
@dataclass(frozen=True, repr=False)
class Family:
    """A distribution for the random effects or the errors.

    Use a subclass, such as :class:`SkewT`, or a name, such as ``"skew-t"``.
    """

    tail: Tail
    skewed: bool
    #: Whether each coordinate has a skewing variable of its own (Sahu et al., 2003).
    coordinatewise: bool = False

    @property
    def name(self) -> str:
        """The family's name as ``re_family`` takes it, such as "skew-t"."""
        skew = "sahu-skew-" if self.coordinatewise else "skew-"
        return skew + self.tail.name if self.skewed else self.tail.name

    @property
    def is_by_row(self) -> bool:
        """Whether each row's error has its own latent mixing weight or skewing
        variable, rather than sharing one with the subject's other rows.
        """
        return self.coordinatewise or self.tail.by_row

    def __repr__(self) -> str:
        pairs = zip(self.tail.parameters, self.tail.fixed, strict=True)
        held = ", ".join(f"{p.name}={v:g}" for p, v in pairs if v is not None)
        return f"{_BY_NAME.get(self.name, Family).__name__}({held})"


def _held(**values: float | None) -> tuple[float | None, ...]:
    """Return the values at which a tail's parameters are held, with None for estimated.

    Anything but a number or None is refused, and numbers are capped at the ν that
    stands for the normal limit.
    """
    for name, value in values.items():
        if value is not None and not isinstance(value, Real):
            raise TypeError(
                f"{name} must be a number, or None to estimate it; got {value!r}."
            )
    return tuple(
        None if v is None else min(float(v), NORMAL_LIMIT) for v in values.values()
    )


class Normal(Family):
    """The normal family, as in ``MixedLM``."""

    def __init__(self) -> None:
        super().__init__(NormalTail(), skewed=False)


class SkewNormal(Family):
    """Azzalini's skew-normal family."""

    def __init__(self) -> None:
        super().__init__(NormalTail(), skewed=True)


class SahuSkewNormal(Family):
    """The skew-normal family of Sahu, Dey and Branco (2003).

    Each random effect, or each observation's error, is skewed independently.
    """

    def __init__(self) -> None:
        super().__init__(NormalTail(), skewed=True, coordinatewise=True)


class StudentT(Family):
    """The t family.

    Parameters
    ----------
    nu : float, optional
        Degrees of freedom, held at this value. Estimated by default.
    """

    def __init__(self, nu: float | None = None) -> None:
        super().__init__(StudentTail(_held(nu=nu)), skewed=False)


class SkewT(Family):
    """The skew-t family.

    Parameters
    ----------
    nu : float, optional
        Degrees of freedom, held at this value. Estimated by default. Centring
        needs ``nu > 1``.
    """

    def __init__(self, nu: float | None = None) -> None:
        super().__init__(StudentTail(_held(nu=nu)), skewed=True)


class IndependentT(Family):
    """Errors that are independent t variables, with a weight for each row.

    One stray measurement is then discounted, and not its whole subject.

    Parameters
    ----------
    nu : float, optional
        Degrees of freedom, held at this value. Estimated by default.
    """

    def __init__(self, nu: float | None = None) -> None:
        super().__init__(RowStudentTail(_held(nu=nu)), skewed=False)


class Slash(Family):
    """The slash family.

    Parameters
    ----------
    nu : float, optional
        Shape of the Beta(nu, 1) weight, held at this value. Estimated by default.
    """

    def __init__(self, nu: float | None = None) -> None:
        super().__init__(SlashTail(_held(nu=nu)), skewed=False)


class SkewSlash(Family):
    """The skew-slash family.

    Parameters
    ----------
    nu : float, optional
        Shape of the Beta(nu, 1) weight, held at this value. Estimated by default.
        Centring needs ``nu > 0.5``.
    """

    def __init__(self, nu: float | None = None) -> None:
        super().__init__(SlashTail(_held(nu=nu)), skewed=True)


class ContaminatedNormal(Family):
    """The contaminated normal family.

    Parameters
    ----------
    nu : float, optional
        The share of subjects in the wider component. Estimated by default.
    gamma : float, optional
        What their dispersion is divided by, between 0 and 1. Estimated by default.
    """

    def __init__(self, nu: float | None = None, gamma: float | None = None) -> None:
        super().__init__(ContaminatedTail(_held(nu=nu, gamma=gamma)), skewed=False)


class SkewContaminatedNormal(Family):
    """The skewed contaminated normal family.

    Parameters
    ----------
    nu : float, optional
        The share of subjects in the wider component. Estimated by default.
    gamma : float, optional
        What their dispersion is divided by, between 0 and 1. Estimated by default.
    """

    def __init__(self, nu: float | None = None, gamma: float | None = None) -> None:
        super().__init__(ContaminatedTail(_held(nu=nu, gamma=gamma)), skewed=True)


_BY_NAME = {
    kind().name: kind
    for kind in (
        Normal,
        StudentT,
        Slash,
        ContaminatedNormal,
        SkewNormal,
        SkewT,
        SkewSlash,
        SkewContaminatedNormal,
        SahuSkewNormal,
        IndependentT,
    )
}
for _name, _kind in _BY_NAME.items():
    recorded(f"{_name} family")(_kind)
#: The eight families whose likelihood has a closed form.
FAMILY_NAMES = tuple(name for name, kind in _BY_NAME.items() if not kind().is_by_row)


def as_family(family: Family | str, argument: str) -> Family:
    """Return the ``Family`` for a name or an object; errors mention ``argument``."""
    if isinstance(family, Family):
        return family
    choices = ", ".join(f'"{name}"' for name in _BY_NAME)
    if not isinstance(family, str):
        raise TypeError(
            f"{argument} must be an object such as SkewT(nu=4) or one of {choices}; "
            f"got {family!r}."
        )
    if family not in _BY_NAME:
        near = difflib.get_close_matches(family.lower(), _BY_NAME, n=1)
        hint = f' Did you mean "{near[0]}"?' if near else ""
        raise ValueError(
            f'Unknown {argument} "{family}".{hint} The choices are {choices}.'
        )
    return _BY_NAME[family]()
