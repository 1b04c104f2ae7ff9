"""Formats 0 and 1, whose pickles name our classes and hold their attributes.

Format 0 is a default pickle. Format 1 is an inner one, in which pandas and scipy
objects are calls of the functions in ``storage/plain.py``. Unpickling either gives
objects of today's classes with the attributes that they had then, which are amended in
place.
"""

from __future__ import annotations

import io
import pickle
from typing import Any

import numpy as np

from smskew.data.formula.columns import Column
from smskew.data.formula.encoder import table_encoder
from smskew.data.formula.typical import Typical, typical_values
from smskew.legacy.paths import StandIn
from smskew.parameters.error_skewness import ErrorSkewness, RowSkewness, SubjectSkewness
from smskew.storage import Stored, plain
from smskew.storage.record import is_cache

#: What results cached then, under names that are no caches now.
_STALE = (
    "_covariances _criteria _effect_mean _error_shape _estimates _predictive _shape"
)


def read_format_1(payload: bytes) -> Any:
    """Unpickle the model or results in a file that an earlier release saved in version
    1 of the file format.

    ``payload`` is the pickle nested within that file.
    """
    return _Unpickler(io.BytesIO(payload)).load()


class _Unpickler(pickle.Unpickler):
    """An unpickler that redirects the names in format 1 that may no longer exist."""

    def find_class(self, module: str, name: str) -> Any:
        """Return the class or function that an old pickle names, substituting for
        pytz's time zones and for a smskew function that has been removed.
        """
        if module == "pytz":  # The time zones of pandas 2.
            return plain.zone
        if (module, name) == ("smskew.storage.format", "_blank"):
            return object.__new__
        return super().find_class(module, name)


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the attributes of a model or results pickled by an earlier release to
    those that this release expects.
    """
    if "model" in state:
        state = {k: v for k, v in state.items() if k not in _STALE.split()}
    _amend(state, set())
    if "_fit" in state and vars(state["_fit"]).get("held") is None:
        # Release 0.1 marked what a boundary holds only by a missing standard error.
        fit = state["_fit"]
        names = state["_problem"].layout.names
        unknown = np.isnan(np.diag(fit.covariance))
        held = unknown & ~np.isin(names, fit.unidentified) & ~unknown.all()
        vars(fit)["held"] = tuple(np.flatnonzero(held).tolist())
    return state


def _amend(value: Any, seen: set[int]) -> None:
    """Upgrade, in place, the attributes of every smskew object within a value.

    ``seen`` holds the ids of the objects already visited.
    """
    if id(value) in seen or isinstance(value, Stored | StandIn | type):
        return  # A stored object has been through this already.
    seen.add(id(value))
    if type(value).__module__.startswith("smskew.") and hasattr(value, "__dict__"):
        fields = vars(value)
        _STEPS.get(type(value).__name__, len)(fields)
        for name in [name for name in fields if is_cache(value, name)]:
            del fields[name]
        value = fields
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            _amend(item, seen)


def _problem(fields: dict[str, Any]) -> None:
    """Upgrade, in place, the attributes of a ``Problem`` (a model with its data)
    pickled by an earlier release.

    The data's scaling, the correlation structure and the errors' skewness were then
    kept within its ``layout``, and are now attributes of its own.
    """
    if "scaling" in fields:
        return
    spec = vars(vars(fields["layout"])["spec"])
    scaling = spec["scaling"]
    errors = spec.get("errors")
    rows = fields["design"].rows
    if errors is not None:
        kinds = [ErrorSkewness, SubjectSkewness, RowSkewness]
        kind = kinds[errors.skewed + errors.coordinatewise]
        skewness = kind(errors.constant, errors.sizes, errors.shares, errors.pairs)
    elif "exog" in vars(rows):
        skewness = ErrorSkewness(rows.exog.mean(axis=0) @ scaling.fixed)
    else:  # Only skewed errors use that regression.
        skewness = ErrorSkewness(np.zeros(len(scaling.fixed)))
    del fields["re_family"], fields["error_family"]
    fields.update(scaling=scaling, structure=spec["structure"], error_skew=skewness)


def _point(fields: dict[str, Any]) -> None:
    """Upgrade, in place, the attributes of a ``Point`` (a set of parameter values)
    pickled by an earlier release.

    The covariance parameters take today's name, and the errors' parameters are split
    into skewness and tail.
    """
    if "error_cov" in fields:
        fields["covariance"] = fields.pop("error_cov")
    if "correlation" not in fields:
        return
    errors = fields.pop("errors", None)
    if errors is None:
        errors = np.zeros((*fields["skew"].shape[:-1], 1))
    fields.update(error_skew=errors[..., 0], error_tail=errors[..., 1:])
    fields["covariance"] = fields.pop("correlation")


def _fit(fields: dict[str, Any]) -> None:
    """Upgrade, in place, the attributes of a ``Fit`` pickled by an earlier release, by
    renaming ``anchor`` to ``regularized``.

    That attribute holds the penalised REML-like fit behind the small-sample standard
    errors.
    """
    if "anchor" in fields:
        fields["regularized"] = fields.pop("anchor")


def _sample(fields: dict[str, Any]) -> None:
    """Upgrade, in place, the attributes of an MCMC ``Sample`` pickled by an earlier
    release, replacing its prior object by a dict that describes the priors.
    """
    if "prior" in fields:
        fields["priors"] = dict(fields.pop("prior").described)


def _formulaic_coding(fields: dict[str, Any]) -> None:
    """Upgrade, in place, an earlier release's pickled recipe for building a design
    matrix with the formulaic library.

    formulaic's own model specification in ``fields`` is replaced by the plain values
    that this release keeps.
    """
    from smskew.data.formula.formulaic_engine import plain_state

    if "products" not in fields:
        fields.update(plain_state(fields.pop("spec"), fields["layout"]))


def _design(fields: dict[str, Any]) -> None:
    """Upgrade, in place, a pickled ``Design`` (a model's data and formula) by adding
    its variables' typical values, which marginal means need.

    Releases before 0.3 recorded none. Where possible they are recovered from the
    factors' levels and the columns of the design matrix.
    """
    encoder = table_encoder(fields["encoder"])
    names = fields["names"]
    rows = fields["rows"]
    if vars(encoder).get("typical") is not None:
        return
    _amend(encoder, set())
    levels = encoder.fixed_part.coding.products.levels
    vars(encoder)["typical"] = typical = dict.fromkeys(encoder.types, Typical(()))
    for name in typical:
        if labels := levels.get(name) or levels.get(f"C({name})"):
            typical[name] = Typical(tuple(labels), is_factor=True)
        elif name in names.fixed and "exog" in vars(rows):
            column = Column("number", rows.exog[:, names.fixed.index(name)])
            typical |= typical_values([], {name: column})


def _kept_variables(fields: dict[str, Any]) -> None:
    """Upgrade, in place, the variables that an earlier release saved with a formula, by
    unpickling any of smskew's R-style formula functions among them.

    Those were pickled under the name of a module that has since moved.
    """
    for name, stored in fields["_stored"].items():
        if isinstance(stored, bytes) and b"smskew.formula.r_functions" in stored:
            fields["_values"][name] = pickle.loads(stored)


_STEPS: dict[str, Any] = {
    "Problem": _problem,
    "Design": _design,
    "Point": _point,
    "Fit": _fit,
    "Sample": _sample,
    "FormulaicCoding": _formulaic_coding,
    "KeptVariables": _kept_variables,
}
