"""Objects as plain records: dicts, lists, tuples, numbers, text and numpy arrays.

An object becomes a dict of its fields, with its kind under the key "@". The kinds and
the fields' names are the format, so classes can move and be renamed freely, and a new
field needs only a default. An object of a class that has no kind, such as a user's own
tail, stays as it is, and pickle saves that class by name.
"""

import importlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

from smskew.storage import plain

Class = TypeVar("Class", bound=type)
_CLASSES: dict[str, type] = {}
_KINDS: dict[type, str] = {}
#: The kinds whose modules are too slow to import unless they are needed.
_ON_DEMAND = {
    f"{name} coding": f"smskew.data.formula.{name}_engine"
    for name in ("patsy", "formulaic")
}


def recorded(kind: str) -> Callable[[Class], Class]:
    """Return a class decorator that registers a class for saving, under the permanent
    tag ``kind``.

    An instance is saved as a dict of its fields with that tag, so the class can be
    moved or renamed without breaking old files. Its ``_state`` and ``_restore``
    methods, if it has them, give and take the fields.
    """

    def register(cls: Class) -> Class:
        """Register the class under the tag that identifies it in saved files, and
        return it unchanged.
        """
        _CLASSES[kind] = cls
        _KINDS[cls] = kind
        return cls

    return register


def is_cache(owner: object, name: str) -> bool:
    """Return whether an attribute is computed on demand, and so is not saved."""
    return isinstance(getattr(type(owner), name, None), cached_property)


def flatten(value: Any, seen: dict[int, tuple[Any, Any]]) -> Any:
    """Convert an object, recursively, to plain dicts, lists, tuples, scalars and arrays
    for saving.

    An object that is referred to twice is converted once and stays shared: ``seen``
    maps the id of each object already met to that object and its plain form.
    """
    cls = type(value)
    if cls in (str, int, float):
        return value
    if cls is tuple:
        return tuple(flatten(item, seen) for item in value)
    if id(value) in seen:
        return seen[id(value)][1]
    record: Any = [] if cls is list else {}
    seen[id(value)] = value, record
    # A user's subclass of a model or of results is saved like ours, with its own name.
    bases = cls.__mro__ if hasattr(cls, "_restore") else [cls]
    if cls is list:
        record += (flatten(item, seen) for item in value)
    elif cls is dict and all(type(key) is str and key != "@" for key in value):
        record |= {key: flatten(item, seen) for key, item in value.items()}
    elif base := next((base for base in bases if base in _KINDS), None):
        fields = {k: v for k, v in vars(value).items() if not is_cache(value, k)}
        record |= {"@": _KINDS[base]} | ({} if base is cls else {"@class": cls})
        record |= flatten(value._state() if hasattr(cls, "_state") else fields, seen)
    elif parts := plain.taken_apart(value):
        record |= {"@": parts[0], "arguments": flatten(parts[1], seen)}
    else:
        seen[id(value)] = value, value
    return seen[id(value)][1]


def rebuild(record: Any, seen: dict[int, Any]) -> Any:
    """Rebuild an object from the plain dicts, lists and arrays in which it was saved,
    as the inverse of ``flatten``.

    ``seen`` maps the id of each dict or list already rebuilt to its object, so that
    shared objects stay shared.
    """
    if type(record) is tuple:
        return tuple(rebuild(item, seen) for item in record)
    if type(record) not in (list, dict) or id(record) in seen:
        return seen.get(id(record), record)
    if type(record) is list:
        items: list[Any] = seen.setdefault(id(record), [])
        items += (rebuild(item, seen) for item in record)
        return items
    kind = record.get("@")
    if kind in plain.CONSTRUCTORS:
        made = plain.CONSTRUCTORS[kind](*rebuild(record["arguments"], seen))
        return seen.setdefault(id(record), made)
    if kind in _ON_DEMAND:
        importlib.import_module(_ON_DEMAND[kind])
    cls = dict if kind is None else record.get("@class") or _CLASSES[kind]
    made = {} if cls is dict else object.__new__(cls)
    seen[id(record)] = made
    fields = {
        k: rebuild(v, seen) for k, v in record.items() if k not in ("@", "@class")
    }
    if hasattr(made, "_restore"):
        made._restore(fields)
    else:
        (made if kind is None else vars(made)).update(fields)
    return made
