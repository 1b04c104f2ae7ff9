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
import errno
import io
import os
import pickle
import secrets
import shutil
import zlib
from functools import cached_property
from pathlib import Path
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
        payload = buffer.getvalue()
        return restore, (FORMAT, payload + _checksum(payload))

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
    # Release 0.2 wrote no checksum, so its payloads end as any pickle does.
    if not payload.endswith(pickle.STOP) and payload[-5:] != _checksum(payload[:-5]):
        raise pickle.UnpicklingError("Its checksum does not match its contents.")
    return _Unpickler(io.BytesIO(payload)).load()


def _checksum(payload: bytes) -> bytes:
    """It follows the pickle's end, where a reader that knows nothing of it stops."""
    return zlib.crc32(payload).to_bytes(4) + b"#"


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "pytz":  # The time zones of pandas 2, which release 0.2 saved.
            return plain.zone
        return super().find_class(module, name)


File = str | os.PathLike[str] | IO[bytes]


def write(obj: Stored, fname: File) -> None:
    """A failure, even midway, leaves an existing file as it was."""
    content = pickle.dumps(obj, protocol=4)
    if not isinstance(fname, str | os.PathLike):
        fname.write(content)
        return
    path = Path(fname).expanduser().resolve()
    if path.exists() and not path.is_file():  # A pipe or a device cannot be replaced.
        path.write_bytes(content)
        return
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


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
    try:
        # Format 0 holds pandas objects, and this reader knows pandas' earlier layouts.
        return pd.read_pickle(fname, compression=None)
    except OSError:
        raise
    except Exception as error:  # Damaged bytes can raise anything.
        name = (
            os.fspath(fname)
            if isinstance(fname, str | os.PathLike)
            else getattr(fname, "name", "The file")
        )
        if isinstance(error, ImportError) or "Upgrade smskew" in str(error):
            error.add_note(f"While opening {name}.")
            raise
        raise pickle.UnpicklingError(
            f"{name} is damaged, or was not saved by smskew "
            f"({type(error).__name__}: {error})."
        ) from error
