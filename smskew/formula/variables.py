"""Find the names in a formula's factors, and what each of them refers to."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from smskew.formula.syntax import column_name
from smskew.formula.table import Table

_STRING_OR_BACKTICKS = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`([^`]*)`""")
_MARKED = re.compile(r"""C\((`[^`]*`|Q\('[^']*'\)|Q\("[^"]*"\)|[\w.]+)[,)]""")


class References(NamedTuple):
    """The free names of an expression."""

    values: list[str]
    functions: list[str]


@dataclass(frozen=True)
class Factor:
    """One factor of a term."""

    code: str
    #: True if ``code`` is a name to look up as it stands, rather than Python.
    is_name: bool

    def column(self) -> str | None:
        """Return the name, if the factor is no more than one, bare or quoted."""
        if self.is_name or self.code.isidentifier():
            return self.code
        return column_name(self.code) if self.code.startswith("Q(") else None

    def coded_column(self) -> str:
        """Return the column that is the factor, bare or inside ``C()``; else ""."""
        marked = _MARKED.match(self.code)
        return self.column() or (marked and column_name(marked[1])) or ""

    def references(self) -> References:
        """Return the names that the factor reads and those that it calls."""
        if self.is_name:
            return References([self.code], [])
        code = _STRING_OR_BACKTICKS.sub(
            lambda match: match[0] if match[1] is None else f"Q({match[1]!r})",
            self.code,
        )
        try:
            return _references(list(ast.walk(ast.parse(code.strip(), mode="eval"))))
        except SyntaxError:
            raise ValueError(
                f"{self.code!r} in the formula is not valid Python. Is an operator "
                f"missing? If it is a column's name, write Q({self.code!r})."
            ) from None


def resolve(
    factors: Iterable[Factor],
    table: Table,
    namespace: Mapping[str, Any],
    provided: Mapping[str, Any],
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Sort the names in some factors into columns and the caller's variables.

    A column comes first, then a variable of the caller's, then what the engine or
    Python provides. A variable with an entry for each row is attached to the table
    as a column, so that it loses the same rows as the others.

    Returns
    -------
    columns : tuple of str
    variables : dict
    """
    columns: dict[str, None] = {}
    variables: dict[str, Any] = {}
    for factor in factors:
        values, functions = factor.references()
        for name in values:
            if name in table or _attach(name, table, namespace):
                columns[name] = None
            elif factor.column() is None and name in namespace:
                variables[name] = namespace[name]
            elif table.has(name):
                columns[name] = None
            elif factor.column() or not (name in provided or hasattr(builtins, name)):
                raise table.absent(name)
        variables.update(
            (name, namespace[name])
            for name in functions
            if callable(namespace.get(name))
        )
    # An engine's own function, imported by the caller, need not be kept.
    kept = {
        k: v for k, v in variables.items() if k not in provided or provided[k] is not v
    }
    return tuple(columns), kept


def _attach(name: str, table: Table, namespace: Mapping[str, Any]) -> bool:
    values = namespace.get(name)
    if not table.fits(values):
        return False
    table.check_order(values, repr(name))
    table.attach(name, table.align(values, repr(name)))
    return True


def _references(nodes: list[ast.AST]) -> References:
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    callees = {call.func for call in calls}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    free = [node for node in names if node.id not in bound]
    quoted = [
        argument.value
        for call in calls
        if isinstance(call.func, ast.Name) and call.func.id == "Q"
        for argument in call.args
        if isinstance(argument, ast.Constant) and isinstance(argument.value, str)
    ]
    return References(
        [node.id for node in free if node not in callees] + quoted,
        [node.id for node in free if node in callees],
    )
