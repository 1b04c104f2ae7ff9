"""Arithmetic that a formula would misread.

In R, ``^`` is a power. In Python it is a bitwise operator, so it is rewritten. Outside
a function, every operator joins terms, and both R and the engines then drop the power
from ``t^2`` without a word. That is refused.
"""

import ast
import re
from collections.abc import Iterator

from smskew.data.formula.columns import read_column
from smskew.data.formula.syntax import (
    QUOTED,
    column_name,
    operands,
    outermost,
    summands,
    unwrap,
)
from smskew.data.formula.table import Table
from smskew.data.formula.variables import Expression
from smskew.numerics.messages import warn

_JOINS = ("*", ":", "/", "**", "^")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE]\d+)?")
_TESTS = re.compile(r"is[a-z]+|not[a-z]+|between|eq|ne|[lg][te]|contains|[a-z]+swith")


def _factors(text: str) -> Iterator[str]:
    """Yield the operands of one side of a formula: the names, numbers and calls that
    its operators join.

    ``a * log(b) + (c + d):e`` gives ``a``, ``log(b)``, ``c``, ``d`` and ``e``.
    """
    for _, term in summands(text):
        for _, operand in operands(term, _JOINS):
            inner = unwrap(operand)
            yield from _factors(inner) if inner and inner != operand else [operand]


def in_python(text: str, table: Table) -> str:
    """Rewrite R's ``^`` as ``**``, and ``as.factor`` as ``as_factor``, in a formula.

    A ``^`` between truth values is a real exclusive or, and is left alone. ``table``
    tells which columns are boolean.
    """
    if "^" not in text and "as.factor" not in text:
        return text
    kept = [re.escape(code) for code in _factors(text) if _is_xor(code, table)]
    pattern = "|".join([*kept, QUOTED, r"(\^)", r"(?<![\w.])(as\.factor)(?=\s*\()"])
    return re.sub(
        pattern, lambda m: "**" if m[1] else "as_factor" if m[2] else m[0], text
    )


def _is_xor(code: str, table: Table) -> bool:
    """Return whether a formula's expression uses ``^`` only as an exclusive or between
    truth values, and so must not be rewritten as a power.

    It is False if there is no ``^``. ``table`` tells which columns are boolean.
    """

    def is_truth(node: ast.AST) -> bool:
        """Return whether a node of a syntax tree evidently gives True or False.

        It does if it is a comparison, a test such as ``isna()``, a boolean column, or a
        logical combination of those.
        """
        if isinstance(node, ast.BinOp):
            logical = isinstance(node.op, ast.BitXor | ast.BitAnd | ast.BitOr)
            return logical and is_truth(node.left) and is_truth(node.right)
        if isinstance(node, ast.UnaryOp):
            return isinstance(node.op, ast.Invert) and is_truth(node.operand)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            return bool(_TESTS.fullmatch(node.func.attr))
        name = column_name(ast.unparse(node))
        if name is not None and table.has(name):
            return read_column(table[name]).kind == "bool"
        return isinstance(node, ast.Compare)

    if "^" not in code:
        return False
    try:
        nodes = ast.walk(Expression(code.strip("{}"), is_name=False).tree())
    except ValueError:
        return False
    xors = [n for n in nodes if isinstance(getattr(n, "op", None), ast.BitXor)]
    return bool(xors) and all(map(is_truth, xors))


def check_operators(text: str) -> None:
    """Refuse formula terms such as ``t**2`` or ``x/10``, which look like arithmetic but
    do none outside ``I()``.

    Also warn where the formula subtracts a term that it does not have.
    """
    seen = ""
    for sign, term in summands(text):
        pieces = list(operands(term, _JOINS))
        for j, (operator, operand) in enumerate(pieces):
            before = pieces[j - 1][1]
            if operator == "**" and not _can_be_crossed(before):
                raise _needs_i_error(f"{before} ** {operand}")
            joins = {operator, *(following for following, _ in pieces[j + 1 : j + 2])}
            if operator != "**" and _NUMBER.fullmatch(operand) and joins & {"*", "/"}:
                if operand not in ("0", "1"):
                    raise _needs_i_error(term)
            elif (inner := unwrap(operand)) and inner != operand:
                check_operators(inner)
        name = column_name(term)
        if sign == "-" and name and not _NUMBER.fullmatch(term) and name not in seen:
            warn(
                f"'- {term}' removes a term that the formula does not have, so it does "
                f"nothing. For a difference, put it inside I(), as in I(x - {term})."
            )
        seen += f" {term}"


def _can_be_crossed(base: str) -> bool:
    """Return whether the base of a power in a formula is a bracketed sum of terms, so
    that the power asks for interactions, as in ``(a + b) ** 2``.
    """
    if unwrap(base) == base:
        return False
    terms = list(summands(unwrap(base)))
    return len(terms) > 1 and not any(
        "-" in sign or _NUMBER.fullmatch(term) for sign, term in terms
    )


def _needs_i_error(code: str) -> ValueError:
    """Return the error for arithmetic that was written outside ``I()``."""
    return ValueError(
        f"Outside a function, the operators in {code!r} join terms and do no "
        f"arithmetic. For the number, write I({code})."
    )


def as_one_column(response: str) -> str:
    """Wrap a formula's response in ``I()`` if it has operators, so that ``y / w`` is
    computed as arithmetic, as in R, and not expanded into terms.
    """
    joined = any(match[0] in _JOINS for match in outermost(unwrap(response)))
    return f"I({response})" if joined else response


def without_offsets(text: str) -> tuple[str, str]:
    """Separate the ``offset()`` terms from the right-hand side of a formula.

    Returns the other terms, and code for the sum of the offsets ("" if there is none).
    """
    if "offset" not in text:
        return text, ""
    terms = []
    offsets = []
    for sign, term in summands(text):
        inner = term.removeprefix("offset").strip()
        if inner != term and unwrap(inner) != inner and "-" not in sign:
            offsets.append(inner)
        else:
            terms.append(f"{sign} {term}".strip())
    other_terms = " ".join(terms).removeprefix("+ ") or "1"
    refuse_offsets(other_terms)
    return (other_terms, f"I({' + '.join(offsets)})") if offsets else (text, "")


def refuse_offsets(text: str) -> None:
    """Raise an error if some formula terms contain ``offset()``, which there would be
    mistaken for a covariate.

    ``text`` is a random term, or the fixed terms once their valid offsets are removed.
    """
    for code in _factors(text):
        if re.match(r"offset\s*\(", code):
            raise ValueError(
                f"{code} must be a fixed term of its own, added with '+'. Put any sign "
                "or product inside it, as in '+ offset(-2 * w)'."
            )
