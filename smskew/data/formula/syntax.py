"""Split an lme4-style formula into its response, fixed part and random terms.

Only the outermost structure is read here. What stands inside a part is left, as
written, to patsy or formulaic, which know nothing of bars.
"""

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
#: A string, or a name in backticks. What is inside is no operator.
QUOTED = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`"""
_TOKEN = re.compile(QUOTED + r"""|\|+|\*\*|[-+~:/*^()\[\]{}"'`]""")
_QUOTED_NAME = re.compile(r"""Q\(\s*(["'])((?:(?!\1).)*)\1\s*\)|`([^`]*)`""")
_BARE_NAME = re.compile(r"(?!\d)[\w.]+")


@dataclass(frozen=True)
class RandomTerm:
    """One random term of a formula, ``(effects | group)``."""

    effects: str
    #: True for ``||``, under which each term of ``effects`` is a block of its own.
    split: bool = False
    #: The columns whose combination identifies a level; empty for ``groups=``.
    group: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parts:
    """A formula taken apart into its response, fixed part and random terms."""

    #: Empty where there is no left-hand side.
    response: str
    fixed: str
    random: tuple[RandomTerm, ...]


def split_formula(formula: str) -> Parts:
    """Take a formula apart.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + (1 + t | id)"``.

    Returns
    -------
    Parts

    Raises
    ------
    ValueError
        If the formula is malformed.
    """
    *left, right = _split(re.sub(r"\s*[\r\n]\s*", " ", formula), "~")
    if len(left) > 1:
        raise ValueError(f"The formula {formula!r} has more than one '~'.")
    if not right:
        raise ValueError(f"The formula {formula!r} has no right-hand side.")
    response = "".join(left)
    if any(match[0] in ("+", "-") for match in outermost(unwrap(response))):
        # The engines would read "y - baseline" as y, with a term taken away.
        raise ValueError(
            f"The response must be one column. For arithmetic, write I({response})."
        )
    fixed = []
    random = []
    for sign, term in summands(right):
        if not _has_bar(term):
            fixed.append(f"{sign} {term}".strip())
            continue
        random += _random_terms(sign, term)
    text = " ".join(fixed).removeprefix("+ ") or "1"
    return Parts(response, text, tuple(random))


def split_re_formula(re_formula: str) -> RandomTerm:
    """Return MixedLM's ``re_formula``, with or without a tilde, as a random term."""
    parts = split_formula(re_formula)
    if parts.response or parts.random:
        raise ValueError(
            f"re_formula={re_formula!r} must only list the random effects, as in "
            "'1 + t', with no response and no bar."
        )
    return RandomTerm(parts.fixed)


def column_name(text: str) -> str | None:
    """Return the column that ``text`` names, bare or quoted; None for other code."""
    if quoted := _QUOTED_NAME.fullmatch(text):
        return quoted[2] if quoted[3] is None else quoted[3]
    return text if _BARE_NAME.fullmatch(text) else None


def outermost(text: str) -> Iterator[re.Match[str]]:
    """Yield the operators and brackets that are inside no bracket or quotation."""
    expected: list[str] = []
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token in ("'", '"', "`"):
            raise ValueError(f"The quotation mark {token} is not closed in {text!r}.")
        if token in (")", "]", "}") and (not expected or expected.pop() != token):
            raise ValueError(f"The bracket {token!r} has no partner in {text!r}.")
        if not expected:
            yield match
        if token in _CLOSERS:
            expected.append(_CLOSERS[token])
    if expected:
        raise ValueError(f"A closing {expected[-1]!r} is missing from {text!r}.")


def operands(text: str, operators: Container[str]) -> Iterator[tuple[str, str]]:
    """Split text at some outermost operators, and yield (operator, operand) pairs.

    Each operand comes with the operator before it, which is "" for the first.
    """
    operator = ""
    start = 0
    for match in outermost(text):
        if match[0] in operators:
            yield operator, text[start : match.start()].strip()
            operator = match[0]
            start = match.end()
    yield operator, text[start:].strip()


def _split(text: str, operator: str) -> list[str]:
    """Return the pieces of text between the outermost occurrences of an operator."""
    return [piece for _, piece in operands(text, (operator,))]


def summands(text: str) -> Iterator[tuple[str, str]]:
    """Split one side of a formula at its outermost ``+`` and ``-``, and yield each term
    as (the signs before it, its text).
    """
    sign = ""
    for operator, term in operands(text, ("+", "-")):
        sign = f"{sign} {operator}".strip()
        if term:
            yield sign, term
            sign = ""
    if not term:
        raise ValueError(f"A term is missing after the last {sign!r} in {text!r}.")


def _has_bar(text: str) -> bool:
    """Return whether formula text has the ``|`` of a random term, ignoring any inside
    function calls, subscripts and quotations.
    """
    if "|" not in text:
        return False
    opened = None
    for match in outermost(text):
        if match[0].startswith("|"):
            return True
        if match[0] == "(":
            is_call = re.search(r"[\w)\]]$|\w\s+$", text[: match.start()])
            opened = None if is_call else match.end()
        elif match[0] == ")" and opened and _has_bar(text[opened : match.start()]):
            return True
    return False


def unwrap(text: str) -> str:
    """Remove parentheses that enclose all of ``text``."""
    while text.startswith("(") and text.endswith(")"):
        if len(list(outermost(text))) > 2:
            break
        text = text[1:-1].strip()
    return text


def _random_terms(sign: str, term: str) -> list[RandomTerm]:
    """Parse the formula text ``(effects | group)`` into its random terms.

    A nested group such as ``a/b`` gives several. A malformed term is refused, as is one
    whose preceding ``sign`` is a minus.
    """
    inner = unwrap(term)
    bars = [match[0] for match in outermost(inner) if match[0].startswith("|")]
    if inner != term and "-" not in sign and bars in (["|"], ["||"]):
        effects, group = _split(inner, bars[0])
        if effects and group and not _has_bar(effects):
            return [RandomTerm(effects, bars[0] == "||", g) for g in _groups(group)]
    raise ValueError(
        f"The random term {term!r} is malformed. Add it to the formula with '+', in "
        "its own parentheses, with effects before one bar and the group after it, "
        "as in 'y ~ t + (1 + t | id)'."
    )


def _groups(text: str) -> list[tuple[str, ...]]:
    """Parse the text after the ``|`` of a random term into grouping factors, each a
    tuple of column names.

    ``a/b`` stands for the two factors ``a`` and ``a:b``.
    """
    text = unwrap(text)
    if {match[0] for match in outermost(text)} & {"+", "*"}:
        raise ValueError(
            f"{text!r} names several factors. Give each crossed factor a term of its "
            "own, as in (1 | id) + (1 | item)."
        )
    if len(parts := _split(text, "/")) == 1:
        return [tuple(dict.fromkeys(map(_group_column, _split(text, ":"))))]
    groups: list[tuple[str, ...]] = []
    for part in parts:
        outer = groups[-1] if groups else ()
        groups += [tuple(dict.fromkeys(outer + inner)) for inner in _groups(part)]
    return groups


def factor_column(text: str) -> str | None:
    """Return the column that ``id`` or ``C(id)`` names; None for any other code."""
    wrapped = re.fullmatch(r"(?:C|factor|as\.factor)\((.*)\)", text)
    return column_name(wrapped[1].strip() if wrapped else text)


def _group_column(text: str) -> str:
    """Return the column name in a random term's group, written as ``id`` or ``C(id)``,
    and refuse any other expression.
    """
    name = factor_column(text)  # A group is categorical anyway.
    if name is None:
        raise ValueError(
            f"The group {text!r} in a random term must be a column name, quoted as "
            "Q('my id') if need be, or several joined by ':'. Compute anything else "
            "as a column first."
        )
    return name
