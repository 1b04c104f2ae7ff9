"""The local algorithms that ``fit(method=...)`` can name."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from smskew.likelihood.objective import Objective
from smskew.likelihood.tuning import NEWTON_STEPS
from smskew.ml.ecme import Monitor, ecme
from smskew.numerics.arrays import Array
from smskew.numerics.newton import climb

#: An algorithm takes the objective, a start, the most iterations (None for its
#: default) and a monitor. It returns the coordinates at which it ends.
Method = Callable[[Objective, Array, int | None, Monitor], Array]

#: The default limit on ECME's iterations.
_ECME_STEPS = 5000
#: The most ECME iterations that the hybrid method takes before Newton's.
_HYBRID_STEPS = 25


def _limit(maxiter: int | None, default: int) -> int:
    """Return the user's limit on the iterations, or the default if there is none."""
    return default if maxiter is None else maxiter


def _newton(
    objective: Objective, x: Array, maxiter: int | None, monitor: Monitor
) -> Array:
    """Maximise the log-likelihood by Newton's method, and return the final parameters.

    They and the start ``x`` are the optimiser's unconstrained parameters.
    """
    return climb(objective, x[None], _limit(maxiter, NEWTON_STEPS), monitor).ends.x[0]


def _ecme(
    objective: Objective, x: Array, maxiter: int | None, monitor: Monitor
) -> Array:
    """Maximise the log-likelihood by ECME, and return the final parameters.

    They and the start ``x`` are the optimiser's unconstrained parameters.
    """
    return ecme(objective, x, _limit(maxiter, _ECME_STEPS), monitor)


def _hybrid(
    objective: Objective, x: Array, maxiter: int | None, monitor: Monitor
) -> Array:
    """Maximise the log-likelihood by a few ECME steps and then Newton's method.

    The start ``x`` and the result are the optimiser's unconstrained parameters.
    """
    steps = min(_limit(maxiter, _HYBRID_STEPS), _HYBRID_STEPS)
    x = ecme(objective, x, steps, monitor, gain=0.05)
    return _newton(objective, x, maxiter, monitor)


def _scipy(
    name: str,
    options: dict[str, Any],
    objective: Objective,
    x: Array,
    maxiter: int | None,
    monitor: Monitor,
) -> Array:
    """Maximise the log-likelihood by scipy's minimiser ``name``, with its ``options``.

    The start ``x`` and the result are the optimiser's unconstrained parameters. They
    are rescaled for scipy so that the curvature at the start is about one.
    """
    model = objective.local_model(objective.evaluate(x[None]))
    curvature = np.maximum(np.abs(model.curvature[0]), objective.panel.n_subjects / 100)
    basis = model.scales[0][:, None] * model.axes[0] / np.sqrt(curvature)
    uses_gradient = "gtol" in options

    def loss(z: Array) -> Any:
        """Return minus the log-likelihood, for scipy, with its gradient if that is
        used.

        ``z`` is the rescaled move of the parameters from their starting values.
        """
        if not uses_gradient:
            return min(-objective.value((x + basis @ z)[None])[0], 1e300)
        at = objective.evaluate((x + basis @ z)[None])
        return min(-at.value[0], 1e300), -at.gradient[0] @ basis

    options = {**options, "maxiter": _limit(maxiter, 2000 * len(x))}
    if name == "Nelder-Mead":
        options["initial_simplex"] = np.vstack([np.zeros(len(x)), np.eye(len(x))])
    with np.errstate(all="ignore"):
        result = optimize.minimize(
            loss,
            np.zeros(len(x)),
            method=name,
            jac=uses_gradient or None,
            options=options,
            callback=lambda intermediate_result: monitor(
                -float(intermediate_result.fun)
            ),
        )
    return x + basis @ result.x


METHODS: dict[str, Method] = {
    "newton": _newton,
    "ecme": _ecme,
    "hybrid": _hybrid,
    "bfgs": partial(_scipy, "BFGS", {"gtol": 1e-5}),
    "lbfgs": partial(_scipy, "L-BFGS-B", {"gtol": 1e-5, "ftol": 1e-15}),
    "cg": partial(_scipy, "CG", {"gtol": 1e-5}),
    "powell": partial(_scipy, "Powell", {"xtol": 1e-4, "ftol": 1e-13}),
    "nm": partial(
        _scipy, "Nelder-Mead", {"xatol": 1e-4, "fatol": 1e-9, "adaptive": True}
    ),
}


def method_names(method: str | Sequence[str] | None) -> list[str]:
    """Check ``fit``'s ``method``, and return the algorithms to try, in lower case."""
    names = [method or "auto"] if isinstance(method, str | None) else list(method)
    choices = ["auto", *METHODS]
    if not names or any(str(name).lower() not in choices for name in names):
        raise ValueError(
            f"method must be one of {choices}, or a list of them; got {method!r}."
        )
    return [name.lower() for name in names]
