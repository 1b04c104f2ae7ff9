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
    """The names, numbers and pieces of code in a side of a formula."""
    for _, term in summands(text):
        for _, operand in operands(term, _JOINS):
            inner = unwrap(operand)
            yield from _factors(inner) if inner and inner != operand else [operand]


def in_python(text: str, table: Table) -> str:
    """With R's ``^`` and ``as.factor`` as Python writes them; true XORs are left."""
    if "^" not in text and "as.factor" not in text:
        return text
    kept = [re.escape(code) for code in _factors(text) if _is_xor(code, table)]
    pattern = "|".join([*kept, QUOTED, r"(\^)", r"(?<![\w.])(as\.factor)(?=\s*\()"])
    return re.sub(
        pattern, lambda m: "**" if m[1] else "as_factor" if m[2] else m[0], text
    )


def _is_xor(code: str, table: Table) -> bool:
    """Whether the code has a ``^``, and each stands between truth values."""

    def is_truth(node: ast.AST) -> bool:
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
    found = [n for n in nodes if isinstance(getattr(n, "op", None), ast.BitXor)]
    return bool(found) and all(map(is_truth, found))


def check_operators(text: str) -> None:
    """Refuse powers of one variable, and arithmetic with numbers, outside ``I()``."""
    seen = ""
    for sign, term in summands(text):
        pieces = list(operands(term, _JOINS))
        for j, (operator, operand) in enumerate(pieces):
            before = pieces[j - 1][1]
            if operator == "**" and not _can_be_crossed(before):
                raise _outside_i(f"{before} ** {operand}")
            joins = {operator, *(each for each, _ in pieces[j + 1 : j + 2])}
            if operator != "**" and _NUMBER.fullmatch(operand) and joins & {"*", "/"}:
                if operand not in ("0", "1"):
                    raise _outside_i(term)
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
    """Whether it is a sum of several terms, as in ``(a + b) ** 2``."""
    if unwrap(base) == base:
        return False
    terms = list(summands(unwrap(base)))
    return len(terms) > 1 and not any(
        "-" in sign or _NUMBER.fullmatch(term) for sign, term in terms
    )


def _outside_i(code: str) -> ValueError:
    return ValueError(
        f"Outside a function, the operators in {code!r} join terms and do no "
        f"arithmetic. For the number, write I({code})."
    )


def as_one_column(response: str) -> str:
    """A response with its arithmetic inside ``I()``, since R reads it as arithmetic."""
    joined = any(match[0] in _JOINS for match in outermost(unwrap(response)))
    return f"I({response})" if joined else response


def without_offsets(text: str) -> tuple[str, str]:
    """The other terms, and code for the sum of those in ``offset()``; or else ""."""
    if "offset" not in text:
        return text, ""
    terms, offsets = [], []
    for sign, term in summands(text):
        inner = term.removeprefix("offset").strip()
        if inner != term and unwrap(inner) != inner and "-" not in sign:
            offsets.append(inner)
        else:
            terms.append(f"{sign} {term}".strip())
    rest = " ".join(terms).removeprefix("+ ") or "1"
    refuse_offsets(rest)
    return (rest, f"I({' + '.join(offsets)})") if offsets else (text, "")


def refuse_offsets(text: str) -> None:
    """Refuse ``offset()`` where it would be taken for a covariate."""
    for code in _factors(text):
        if re.match(r"offset\s*\(", code):
            raise ValueError(
                f"{code} must be a fixed term of its own, added with '+'. Put any sign "
                "or product inside it, as in '+ offset(-2 * w)'."
            )
