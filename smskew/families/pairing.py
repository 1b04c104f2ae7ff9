"""The families of the effects and of the errors, taken together."""

from dataclasses import replace

from smskew.families.dirichlet import DirichletProcess
from smskew.families.family import Family, as_family
from smskew.families.normal import NormalTail
from smskew.families.tail import Tail


def share_a_weight(effects: Family, errors: Family) -> bool:
    """Return whether a subject's random effects and errors share one latent mixing
    weight, as they do when their families have the same type of tail.
    """
    return effects.tail.name == errors.tail.name


def tails_of(effects: Family, errors: Family, center: bool) -> tuple[Tail, Tail]:
    """Return the mixing distributions (tails) of the random effects and of the errors.

    If the two share one mixing weight, the first is the shared tail and the second is
    normal. With ``center``, a skewed family's tail parameters are restricted so that
    the mean which centring subtracts exists.
    """
    if share_a_weight(effects, errors):
        skewed = effects.skewed or errors.skewed
        shared = effects.tail.with_mean() if center and skewed else effects.tail
        return shared, NormalTail()
    tail = effects.tail.without_errors()
    return (
        tail.with_mean() if center and effects.skewed else tail,
        errors.tail.with_mean() if center and errors.skewed else errors.tail,
    )


def pair_families(
    re_family: Family | str, error_family: Family | str | None
) -> tuple[Family, Family]:
    """Return the families of the effects and the errors, from the user's arguments.

    By default the errors are symmetric with the effects' tail. If the two share a tail,
    a parameter that either holds is held in both.
    """
    effects = as_family(re_family, "re_family")
    if effects.tail.by_row:
        raise ValueError(
            f'"{effects.name}" is a family of errors only. Pass it as error_family, or '
            'use re_family="t".'
        )
    if error_family is None:
        return effects, Family(effects.tail, skewed=False)
    errors = as_family(error_family, "error_family")
    if isinstance(errors, DirichletProcess):
        raise ValueError(
            "A Dirichlet process is a family of random effects only. Pass it as "
            "re_family, with a parametric error_family."
        )
    if effects.tail.is_normal or not share_a_weight(effects, errors):
        return effects, errors
    pairs = list(zip(effects.tail.fixed, errors.tail.fixed, strict=True))
    if any(None not in pair and pair[0] != pair[1] for pair in pairs):
        raise ValueError(
            f"re_family={effects!r} and error_family={errors!r} share one tail, "
            "so they cannot hold its parameters at different values."
        )
    tail = replace(effects.tail, fixed=tuple(b if a is None else a for a, b in pairs))
    return Family(tail, effects.skewed), Family(tail, errors.skewed)


def without_effects(
    re_family: Family | str | None, error_family: Family | str | None
) -> tuple[Family, Family]:
    """Return the effects' and errors' families for a model with no random effect.

    The first is only a placeholder. A symmetric ``re_family`` still gives the errors
    their default tail; any other ``re_family`` that would need a random effect raises
    ValueError.
    """
    effects, errors = pair_families(re_family or "normal", error_family)
    other_tail = not (effects.tail.is_normal or share_a_weight(effects, errors))
    if effects.skewed or other_tail or isinstance(effects, DirichletProcess):
        raise ValueError(
            f'There is no random effect to be "{effects.name}". Leave out re_family '
            "and choose error_family, or add a random effect, as in (1 | id)."
        )
    return as_family(
        "normal", ""
    ) if errors.skewed or errors.is_by_row else errors, errors
