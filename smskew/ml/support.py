"""What ``fit`` refuses, and what it offers instead."""

from __future__ import annotations

from smskew.likelihood.paired import why_no_likelihood
from smskew.problem import Problem


def check_fit(problem: Problem, reml: bool, methods: list[str]) -> None:
    """Refuse a model, or an option for it, that maximum likelihood cannot handle."""
    spec, effects, errors = problem.spec, problem.re_family, problem.error_family
    pairing = f'"{effects.name}" random effects with "{errors.name}" errors'
    if reason := why_no_likelihood(spec):
        raise ValueError(
            f"fit() cannot estimate {pairing}: {reason}. Use sample(), which can. The "
            f"nearest model for fit() has {_nearest(problem)}."
        )
    if reml and not spec.is_normal:
        raise ValueError(
            f'reml=True needs re_family="normal" and normal errors, not {pairing}. '
            "REML integrates the fixed effects out, which has a closed form only "
            "when the responses are normal. Use reml=False."
        )
    if spec.errors and {"ecme", "hybrid"} & set(methods):
        raise ValueError(
            "ECME needs symmetric errors that share the effects' tail, not "
            f'{pairing}. Use method="auto".'
        )


def _nearest(problem: Problem) -> str:
    spec, errors = problem.spec, problem.error_family
    effects = "skew-" * spec.skewed + spec.tail.name
    if not spec.tail.is_normal:
        return f're_family="{effects}" and error_family left out'
    if spec.skewed_rows and spec.q > 2:
        return "two random effects or fewer"
    own = errors.name if errors.tail.is_normal else errors.tail.name
    return f're_family="{effects}" and error_family="{own}"'
