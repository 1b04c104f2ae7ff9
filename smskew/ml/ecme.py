"""The ECME algorithm of Lin (2008) and Lin and Lee (2008), for every family.

The weight ``u`` and the skewing variable ``T`` are the missing data. Each iteration has
three parts, and none can lower the log-likelihood:

E     ``E(u|y)`` and ``E(uT|y)``;
CM    β and σ in closed form, from the expected complete log-likelihood;
CML   one safeguarded Newton step in the rest, on the actual log-likelihood.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from smskew.families import unpack
from smskew.likelihood.forms import complete_quadratic, forms_at
from smskew.likelihood.objective import Objective
from smskew.numerics.arrays import Array
from smskew.numerics.newton import Evaluation, Quadratic
from smskew.parameters import Point, SearchCoordinates

#: Called with the log-likelihood after each iteration.
Monitor = Callable[[float], None]


def ecme(
    objective: Objective, x: Array, maxiter: int, monitor: Monitor, gain: float = 1e-8
) -> Array:
    """Maximise the likelihood by ECME from the unconstrained parameters ``x``.

    Return those parameters once Newton's method could add less than ``gain`` to the
    log-likelihood. ``monitor`` is told each iteration's log-likelihood.
    """
    coords = objective.search_coords
    head = slice(coords.at["scale"].stop)
    for _ in range(maxiter):
        x = x.copy()
        x[head] = coords.encode(_maximise_expectation(objective, coords.decode(x)))[
            head
        ]
        at = objective.evaluate(x[None])
        x, value = _newton_step(objective, coords, at, slice(head.stop, None))
        monitor(value)
        model = objective.local_model(at)
        if model.concave[0] and model.gain[0] < gain:
            break
    return x


def _maximise_expectation(objective: Objective, point: Point) -> Point:
    """Do ECME's E and CM steps, and return the parameter values with new β and σ.

    They maximise ``n log h − ½c'Gc + l'c`` over the coefficients ``c`` of X and y, of
    which the last is ``h = 1/σ``.
    """
    spec = objective.coords.spec
    width = len(point.coefficients)
    gram = np.zeros((width, width))
    linear = np.zeros(width)
    values = unpack(point.tail)
    for chunk in objective.panel.chunks:
        forms = forms_at(spec, chunk, point)
        a = forms.skew_argument
        moments = spec.tail.moments(chunk.sizes, forms.mahalanobis, a, values)
        product = None if a is None else a * moments.weight + moments.mills
        square, plain = complete_quadratic(forms, moments.weight, product)
        gram = gram + square
        linear = linear + plain
    q = spec.q
    linear = (linear - gram[:, :q] @ point.coefficients[:q])[q:]
    gram = gram[q:, q:]
    right = np.column_stack([linear[:-1], gram[:-1, -1]])
    base, slope = np.linalg.solve(gram[:-1, :-1], right).T
    square = gram[-1, -1] - gram[-1, :-1] @ slope
    plain = linear[-1] - gram[-1, :-1] @ base
    rows = objective.panel.n_rows - (spec.p if objective.reml else 0)
    precision = (plain + np.sqrt(plain**2 + 4 * square * rows)) / (2 * square)
    coefficients = np.r_[point.coefficients[:q], base - precision * slope, precision]
    return replace(point, coefficients=coefficients)


def _newton_step(
    objective: Objective, coords: SearchCoordinates, at: Evaluation, part: slice
) -> tuple[Array, float]:
    """Take a Newton step in the parameters ``part``, halved until the likelihood rises.

    ``at`` holds the current unconstrained parameters and derivatives. Returns all the
    parameters after the step, and the log-likelihood. They are unchanged if no step
    gains.
    """
    if not at.x[:, part].size:
        return at.x[0], float(at.value[0])
    within = Evaluation(
        at.x[:, part], at.value, at.gradient[:, part], at.hessian[:, part, part]
    )
    model = Quadratic.of(
        within, coords.sizes(at.x)[:, part], objective.panel.n_subjects
    )
    radius = np.ones(1)
    for _ in range(20):
        move, length, _ = model.step(radius)
        x = at.x.copy()
        x[:, part] += move
        value = objective.value(x)[0]
        if value > at.value[0]:
            return x[0], float(value)
        radius = np.maximum(length / 2, 1e-12)
    return at.x[0], float(at.value[0])
