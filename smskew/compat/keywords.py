"""Keywords that a call lacks: ``MixedLM``'s own, misplaced ones and misspelt ones."""

import difflib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any


@dataclass(frozen=True)
class Lacking:
    """An option of statsmodels that smskew lacks, with advice on what to do instead."""

    advice: str
    #: The value that, like None, asks for nothing.
    harmless: Any = None

    def accepts(self, value: Any) -> bool:
        """Return whether an unsupported statsmodels option can be ignored at this
        value.

        It can if the value is None, an empty dict, or the option's harmless default.
        """
        if value is None or (isinstance(value, Mapping) and not value):
            return True
        return isinstance(value, Integral) and value == self.harmless


_PENALTY = Lacking(
    "fit() takes no penalty on the fixed effects or their covariance. Shrink them with "
    "sample(priors=smskew.Priors(...))"
)
_TOLERANCE = Lacking(
    "the optimiser's tolerances are not adjustable. Leave it out, and read `converged` "
    'and mle_retvals["gain"]; maxiter= and method= are available'
)

MODEL_OPTIONS = {
    "use_sparse": Lacking(
        "the storage of variance components is not adjustable. Leave it out", False
    ),
    "use_sqrt": Lacking("the search chooses its own coordinates. Leave it out", True),
    "drop_cols": Lacking("take the term out of the formula instead"),
}
FIT_OPTIONS = {
    "fe_pen": _PENALTY,
    "cov_pen": _PENALTY,
    "niter_sa": Lacking('for cautious first steps use method="hybrid"', 0),
    "do_cg": Lacking("for results at given values use model.at(params)", True),
    "full_output": Lacking("the search's record is always in mle_retvals", False),
    "retall": Lacking('a named method leaves mle_retvals["llf_path"]', False),
    "disp": Lacking("use progress=True to watch the search", False),
    "callback": Lacking("use progress=True to watch the search"),
} | dict.fromkeys(("gtol", "ftol", "xtol", "tol", "eps", "maxcor", "maxls"), _TOLERANCE)
WALD_OPTIONS = {
    "invcov": Lacking("give the covariance of params as cov_p"),
    "df_constraints": Lacking("the constraints' rank sets the degrees of freedom"),
}


def _keywords(function: Callable[..., Any]) -> list[str]:
    """Return the names of a function's arguments, without ``self`` and ``**kwargs``."""
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is not parameter.VAR_KEYWORD and name != "self"
    ]


def refuse_keywords(
    given: Mapping[str, Any],
    function: Callable[..., Any],
    lacking: Mapping[str, Lacking] | None = None,
    neighbour: Callable[..., Any] | None = None,
) -> None:
    """Raise a helpful TypeError for an unknown or unsupported keyword argument.

    ``given`` is the ``**kwargs`` that ``function`` received. ``lacking`` lists
    statsmodels' options that smskew does not support, which pass only at their harmless
    defaults. ``neighbour`` is another function, to which the message points if the
    keyword belongs there.
    """
    lacking = lacking or {}
    for name, value in given.items():
        if name in lacking:
            if lacking[name].accepts(value):
                continue
            raise TypeError(f"smskew does not support {name}: {lacking[name].advice}.")
        known = _keywords(function)
        if neighbour is not None and name in _keywords(neighbour):
            hint = f"Give it to {neighbour.__name__}() instead."
        elif near := difflib.get_close_matches(name.lower(), known, 1):
            hint = f"Did you mean {near[0]!r}?"
        else:
            hint = f"It takes {', '.join(known)}."
        caller = function.__qualname__.removesuffix(".__init__")
        raise TypeError(
            f"{caller}() got an unexpected keyword argument {name!r}. {hint}"
        )
