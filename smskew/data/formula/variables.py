"""Find the names in a formula's factors, and what each of them refers to."""

import ast
import builtins
import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from smskew.data.formula.syntax import QUOTED, column_name
from smskew.data.formula.table import Table

_MARKED = re.compile(
    r"""(?:C|factor|as_factor)\((`[^`]*`|Q\('[^']*'\)|Q\("[^"]*"\)|[\w.]+)[,)]"""
)
_FILLS = re.compile(
    r"fillna|[bf]fill|interpolate|combine_first|(is|not)(na|null)|isnan|isfinite|nan\w+"
    r"|fm(in|ax)"
)
_MULTIPLIES = re.compile(r"\*|\b(pow|power|square|mul|multiply|\w*prod)\(")
_LABELS = re.compile(r"\b(C|factor|as_factor|Categorical|str|category)\b")


class References(NamedTuple):
    """The free names of an expression: those it reads, and those it calls."""

    values: list[str]
    functions: list[str]


@dataclass(frozen=True)
class Expression:
    """One factor of a formula's term: a column's name or a piece of Python."""

    code: str
    #: True if ``code`` is a name to look up as it stands, rather than Python.
    is_name: bool

    def column(self) -> str | None:
        """Return the column name if this formula expression is just a name, as ``x`` or
        ``Q('my x')`` is; otherwise None.
        """
        if self.is_name or self.code.isidentifier():
            return self.code
        return column_name(self.code) if self.code.startswith("Q(") else None

    def coded_column(self) -> str:
        """Return the column name if this formula expression is a name, alone or marked
        as categorical as in ``C(arm)``; otherwise "".
        """
        marked = _MARKED.match(self.code)
        return self.column() or (marked and column_name(marked[1])) or ""

    def tree(self) -> ast.AST:
        """Return the code's syntax tree, reading backticks as calls of ``Q``."""
        code = re.sub(
            QUOTED,
            lambda m: f"Q({m[0][1:-1]!r})" if m[0][0] == "`" else m[0],
            self.code,
        )
        try:
            return ast.parse(code.strip(), mode="eval")
        except SyntaxError:
            raise ValueError(
                f"{self.code!r} in the formula is not valid Python. Is an operator "
                f"missing? If it is a column's name, write Q({self.code!r})."
            ) from None

    def references(self) -> References:
        """Return the names of the variables that this formula expression reads, and of
        the functions that it calls.
        """
        if self.is_name:
            return References([self.code], [])
        return _references(list(ast.walk(self.tree())))

    def fills(self, functions: Container[str]) -> set[str]:
        """Return the variables whose missing values this formula expression handles
        itself, so that their rows need not be dropped.

        They are those inside a call such as ``fillna`` or ``isnan``, or a call of one
        of the named ``functions``.
        """
        handled: set[str] = set()
        for node in () if self.is_name else ast.walk(self.tree()):
            if isinstance(node, ast.Call):
                name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
                if _FILLS.fullmatch(name) or name in functions:
                    handled.update(_references(list(ast.walk(node))).values)
        return handled

    @property
    def may_overflow(self) -> bool:
        """Whether this formula expression multiplies or takes powers, so that integer
        columns should be turned into floats to avoid overflow.

        An expression that makes category labels is excepted, since floats would change
        them.
        """
        return bool(_MULTIPLIES.search(self.code) and not _LABELS.search(self.code))


def resolve(
    factors: Iterable[Expression],
    table: Table,
    namespace: Mapping[str, Any],
    provided: Mapping[str, Any],
    of_r: Mapping[str, Any],
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Look up every name in a formula's expressions (``factors``), and return the data
    columns used and the other variables and functions used, by name.

    A column of ``table`` comes first, then the user's ``namespace``, then our versions
    of R's functions and constants (``of_r``), then what Python or the formula library
    has (``provided``), which is not returned. An unknown variable is refused. A
    variable with an entry for each row is attached to the table as a column, so that it
    loses the same rows as the others.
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
            elif factor.column() is None and not callable(of_r.get(name, len)):
                variables[name] = of_r[name]
            elif factor.column() or not (name in provided or hasattr(builtins, name)):
                raise table.absent(name)
        for name in functions:
            if callable(function := namespace.get(name)) or name in of_r:
                variables[name] = function if callable(function) else of_r[name]
    # An engine's own function, imported by the caller, need not be kept.
    kept = {
        k: v for k, v in variables.items() if k not in provided or provided[k] is not v
    }
    return tuple(columns), kept


def _attach(name: str, table: Table, namespace: Mapping[str, Any]) -> bool:
    """Add the user's variable ``name`` to the table as a column if it has an entry for
    each row, and return whether it did.

    It lets a formula use an array that is not in the data frame.
    """
    values = namespace.get(name)
    if not table.fits(values):
        return False
    table.attach(name, table.align(values, repr(name)))
    return True


def _references(nodes: list[ast.AST]) -> References:
    """Return the names of the variables read and of the functions called in a formula
    expression, given all the nodes of its syntax tree.

    Names quoted in ``Q()`` count, but not those bound by a lambda or comprehension.
    """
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
