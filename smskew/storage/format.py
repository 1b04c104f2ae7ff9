"""The format in which models and results are pickled.

A saved object is a version number and an inner pickle. That holds what the object is
rebuilt from: our own classes, numpy arrays and builtins. pandas, scipy and statsmodels
promise nothing about their pickles, so tables and distributions are taken apart and
are put together through public constructors. Caches and packed rows are left out.

Format 0 is the default pickle of the first release, which ``__setstate__`` reads. Both
formats name our classes by module, so those must stay importable from there, and a new
field needs a default. Any other change needs a new format and a step in ``restore``.
"""

from __future__ import annotations

import copy
import io
import os
import pickle
from functools import cached_property
from typing import IO, Any, Self

import pandas as pd

from smskew.storage import plain

FORMAT = 1


class Stored:
    """A base for what users keep: it is pickled in the current format."""

    def _state(self) -> dict[str, Any]:
        """What is saved."""
        return without_caches(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        buffer = io.BytesIO()
        _Pickler(buffer, protocol=4).dump(self)
        return restore, (FORMAT, buffer.getvalue())

    # A copy needs none of that, and must work for a formula that cannot be pickled.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


class Rebuilt(Stored):
    """One that is built afresh when opened, and then given what was saved.

    So it has every attribute of the release that opens it, and any that the user set.
    """

    #: statsmodels' own state, which is left to that building.
    _FOREIGN = (
        "data",
        "normalized_cov_params",
        "_cache",
        "_data_attr",
        "_data_in_cache",
        "_init_keys",
    )

    def _rebuild(self, state: dict[str, Any]) -> None:
        raise NotImplementedError

    def _keeps(self, name: str) -> bool:
        return not (name in self._FOREIGN or is_cache(self, name))

    def _state(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if self._keeps(k)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(state["_problem"]).pop("panel", None)  # Format 0 has one.
        self._rebuild(state)
        vars(self).update({k: v for k, v in state.items() if self._keeps(k)})


def is_cache(owner: object, name: str) -> bool:
    return isinstance(getattr(type(owner), name, None), cached_property)


def without_caches(owner: object) -> dict[str, Any]:
    """An object's attributes, less those that it computes on demand."""
    return {k: v for k, v in vars(owner).items() if not is_cache(owner, k)}


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        kind = type(obj)
        if isinstance(obj, Stored):
            return _blank, (kind,), obj._state()
        if not kind.__module__.startswith("smskew."):
            return plain.reduced(obj)
        if hasattr(obj, "__dict__") and any(is_cache(obj, k) for k in vars(obj)):
            return _blank, (kind,), without_caches(obj)
        return NotImplemented


def _blank(kind: type) -> Any:
    """Saved files call this, and ``restore``, by name."""
    return object.__new__(kind)


def restore(version: int, payload: bytes) -> Any:
    """The object in an inner pickle."""
    if version > FORMAT:
        raise pickle.UnpicklingError(
            f"This was saved in format {version} by a later smskew; this one reads up "
            f"to format {FORMAT}. Upgrade smskew."
        )
    return pickle.loads(payload)


File = str | os.PathLike[str] | IO[bytes]


def write(obj: Stored, fname: File) -> None:
    """Pickle first, so that a failure leaves an existing file as it was."""
    content = pickle.dumps(obj, protocol=4)
    if isinstance(fname, str | os.PathLike):
        with open(fname, "wb") as file:
            file.write(content)
    else:
        fname.write(content)


def load(fname: File) -> Any:
    """Open a saved model, fit or posterior, from this release or an earlier one.

    Loading a pickle runs code, so open only files that you trust.

    Parameters
    ----------
    fname : str, path or binary file
        What ``save`` or ``pickle.dump`` wrote.

    Returns
    -------
    object
    """
    # Format 0 holds pandas objects, and this reader knows pandas' earlier layouts.
    return pd.read_pickle(fname, compression=None)
