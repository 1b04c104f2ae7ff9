"""The file in which a model or its results are saved.

It is a pickle of one call, ``restore(FORMAT, payload)``. The payload is a pickled plain
record, followed by a checksum. Caches and packed rows are left out.
"""

import copy
import errno
import importlib
import os
import pickle
import secrets
import shutil
import zlib
from pathlib import Path
from typing import IO, Any, Self

import pandas as pd

from smskew.storage.record import flatten, is_cache, rebuild

#: The version of the format in which this release saves.
FORMAT = 3


class Stored:
    """A base class for models and results, which pickles them in the current format."""

    #: statsmodels' own state, which is built afresh.
    _FOREIGN = (
        "data",
        "normalized_cov_params",
        "_cache",
        "_data_attr",
        "_data_in_cache",
        "_init_keys",
    )

    def _rebuild(self, state: dict[str, Any]) -> None:
        """Initialise an object that is being loaded from a file, given its saved
        attributes ``state``.

        This does nothing by default. A subclass sets here every attribute that the
        current release expects, including those that are not saved.
        """

    def _keeps(self, name: str) -> bool:
        """Return whether the named attribute is written when the object is saved;
        cached values and statsmodels' internal state are not.
        """
        return not (name in self._FOREIGN or is_cache(self, name))

    def _state(self) -> dict[str, Any]:
        """Return the attributes to save, including any that the user set."""
        return {k: v for k, v in vars(self).items() if self._keeps(k)}

    def _restore(self, state: dict[str, Any]) -> None:
        """Rebuild a blank object from a saved state, then set the saved attributes."""
        self._rebuild(state)
        vars(self).update({k: v for k, v in state.items() if self._keeps(k)})

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        payload = pickle.dumps(flatten(self, {}), protocol=4)
        return restore, (FORMAT, payload + _checksum(payload))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore an object from a pickle of format 0 or 1; no later one calls this."""
        self._restore(_above("legacy.upgrade").upgraded(state))

    # Copying avoids the saved format, to work for a formula that cannot be pickled.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def _above(name: str) -> Any:
    """Import and return ``smskew.<name>`` at the time of the call, to avoid a circular
    import.

    Opening a saved file needs modules that themselves import this one.
    """
    return importlib.import_module(f"smskew.{name}")


def restore(version: int, payload: bytes) -> Any:
    """Check a saved file's format and checksum, and return the object in its payload.

    Every saved file names this function as its entry point.
    """
    if version > FORMAT:
        raise pickle.UnpicklingError(
            f"This was saved in format {version} by a later smskew; this one reads up "
            f"to format {FORMAT}. Upgrade smskew."
        )
    # Release 0.2 wrote no checksum, so its payloads end as any pickle does.
    if not payload.endswith(pickle.STOP) and payload[-5:] != _checksum(payload[:-5]):
        raise pickle.UnpicklingError("Its checksum does not match its contents.")
    if version == 1:
        return _above("legacy.upgrade").read_format_1(payload)
    _above("api")
    return rebuild(pickle.loads(payload), {})


def _checksum(payload: bytes) -> bytes:
    """Return the five bytes of checksum that are appended to a pickled payload.

    They follow the pickle's end, where a reader that knows nothing of them stops.
    """
    return zlib.crc32(payload).to_bytes(4) + b"#"


File = str | os.PathLike[str] | IO[bytes]


def write(obj: Stored, fname: File) -> None:
    """Pickle a model or its results to a path or an open binary file.

    A path is written through a temporary file that then replaces the old one, so a
    failure leaves that intact. If replacing would lose the old file's owner or hard
    links, it is overwritten in place.
    """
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
            can_replace = not path.exists() or _made_like(draft, path)
            _write_through(file, content)
        if can_replace:
            os.replace(draft, path)
        else:  # The draft has shown that there is room.
            with open(path, "r+b") as file:
                _write_through(file, content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _write_through(file: IO[bytes], content: bytes) -> None:
    """Make ``content`` the whole of an open file, and wait until it is on disk."""
    file.write(content)
    file.truncate()
    file.flush()
    os.fsync(file.fileno())


def _made_like(draft: Path, path: Path) -> bool:
    """Give the temporary file ``draft`` the owner, group and permissions of ``path``,
    and return whether it can safely replace that file.

    It cannot if copying those is forbidden, or if ``path`` has other hard links, which
    a new file would not take over.
    """
    draft.chmod(0o600)
    old = path.stat()
    new = draft.stat()
    try:
        if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
            os.chown(draft, old.st_uid, old.st_gid)
        shutil.copystat(path, draft)  # With any access control list.
    except OSError:
        return False
    return old.st_nlink == 1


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
        is_path = isinstance(fname, str | os.PathLike)
        name = str(fname) if is_path else getattr(fname, "name", "The file")
        if isinstance(error, ImportError) or "Upgrade smskew" in str(error):
            error.add_note(f"While opening {name}.")
            raise
        raise pickle.UnpicklingError(
            f"{name} is damaged, or was not saved by smskew "
            f"({type(error).__name__}: {error})."
        ) from error
