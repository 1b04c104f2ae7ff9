"""The store of compiled code on disk, which may save time but never changes a result.

numba renews its cache only when a function's own file changes, though the code also
holds the functions and constants of other files. So each entry is sealed with a digest
of the whole package. An entry that is stale, damaged or unwritable is compiled afresh.
"""

import hashlib
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


@cache
def _source_digest() -> bytes:
    """Return a hash of all the package's source, to detect stale compiled code."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _seal(payload: bytes) -> bytes:
    """Return a checksum of cached compiled code together with the package's source, to
    detect an entry that is damaged or stale.
    """
    return hashlib.sha256(_source_digest() + payload).digest()


class _SealedFiles:
    """The files of compiled code, in which each entry is saved with a checksum.

    The checksum covers the package's source too, so an upgrade makes old entries fail.
    """

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def load(self, key: Any) -> Any:
        """Return the compiled code under a key; None if missing, stale or damaged."""
        with suppress(Exception):  # Damage to a pickle can raise anything.
            seal, payload = self._files.load(key)
            if seal == _seal(payload):
                stored_key, data = pickle.loads(payload)
                return data if stored_key == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        """Write compiled code to disk under a key, with its checksum."""
        payload = dumps((key, data))
        try:
            self._files.save(key, (_seal(payload), payload))
        except Exception:  # The index may be damaged, so start a new one.
            self._files.flush()
            self._files.save(key, (_seal(payload), payload))


class SealedCache(FunctionCache):
    """A numba function's cache on disk, which ignores stale or damaged entries.

    Building it raises RuntimeError if no folder can hold it.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        _source_digest()  # Now, while the files on disk are those that were imported.
        self._cache_file: Any = _SealedFiles(self._cache_file)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save the code compiled for one signature, unless writing fails."""
        with suppress(OSError):  # The disk is full, or the folder has gone.
            super().save_overload(sig, data)
