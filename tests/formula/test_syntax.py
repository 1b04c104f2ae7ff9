"""The parser of bars recovers the parts that a formula was put together from."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smskew.data.formula.syntax import RandomTerm, split_formula

QUICK = settings(max_examples=100, derandomize=True, deadline=None, database=None)

TERMS = st.sampled_from(
    [
        "x",
        "a:b",
        "(a + b)**2",
        "a*(b + c)",
        "I(a | b)",
        "I((a > 1) | (b < -2))",
        "np.where(s == '(1 | id)', 1, 0)",
        'Q("a | b")',
        "Q('it\\'s ~ (')",
        "`a|b + (c`",
        "{a | b}",
        "C(k, levels=[1, -1])",
        "m[a | b]",
        "âge",
    ]
)
GROUPS = st.sampled_from(
    [
        ("id", ("id",)),
        ("site:id", ("site", "id")),
        ("(site : id)", ("site", "id")),
        ("C(id)", ("id",)),
        ("subject.no", ("subject.no",)),
        ("Q('a|b/c')", ("a|b/c",)),
        ('site:Q("my: id")', ("site", "my: id")),
        ("`my id`", ("my id",)),
    ]
)
SUMS = st.lists(TERMS, min_size=1, max_size=3).map(" + ".join)
RANDOM = st.builds(RandomTerm, SUMS | st.just("1") | st.just("0 + t"), st.booleans())


@QUICK
@given(
    st.lists(TERMS | RANDOM, min_size=1, max_size=5),
    GROUPS,
    st.sampled_from(["", " ", "\n  "]),
)
def test_parts_are_recovered(summands, group, gap):
    def written(term):
        if isinstance(term, str):
            return term
        return f"({gap}{term.effects}{gap}{'|' * (1 + term.split)}{gap}{group[0]})"

    parts = split_formula(
        f"f(y){gap}~{gap}" + f"{gap}+{gap}".join(map(written, summands))
    )
    fixed = [term for term in summands if isinstance(term, str)]
    random = tuple(
        replace(term, group=group[1]) for term in summands if not isinstance(term, str)
    )
    assert parts.response == "f(y)"
    assert parts.fixed == (" + ".join(fixed) or "1")
    assert parts.random == random


@QUICK
@given(st.lists(st.sampled_from([*"()|+-~:'`[] ", "a", "1", "(1|g)"])).map("".join))
def test_any_text_is_refused_or_leaves_no_bar_term_behind(text):
    try:
        parts = split_formula(f"y ~ {text}")
    except ValueError:
        return
    assert split_formula(parts.fixed).random == ()


@pytest.mark.parametrize(
    ("formula", "fixed"),
    [
        ("y ~ (1 | id) - 1", "- 1"),
        ("y ~ -1 + (1 | id) + x", "- 1 + x"),
        ("y ~ a*b + (1 | id) - a:b", "a*b - a:b"),
        ("y ~ ((1 | id))", "1"),
    ],
)
def test_signs_stay_with_the_fixed_terms(formula, fixed):
    assert split_formula(formula).fixed == fixed


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + 1 | id", "malformed"),
        ("y ~ x + ( | id)", "malformed"),
        ("y ~ x + (1 | )", "malformed"),
        ("y ~ x + (1 ||| id)", "malformed"),
        ("y ~ x + (1 | a | b)", "malformed"),
        ("y ~ x * (1 | id)", "malformed"),
        ("y ~ x - (1 | id)", "malformed"),
        ("y ~ x + ((1 | a) | b)", "malformed"),
        ("y ~ x + (1 | id", r"closing '\)'"),
        ("y ~ x + 1 | id)", "no partner"),
        ("y ~ Q('x) + (1 | id)", "quotation mark"),
        ("y ~ (1 | id) +", "term is missing"),
        ("y ~ x ~ (1 | id)", "more than one '~'"),
        ("y ~ ", "no right-hand side"),
        ("y - base ~ (1 | id)", r"I\(y - base\)"),
        ("y ~ (1 | round(id))", "must be a column name"),
        ("y ~ (1 | site + id)", "a term of its own"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        split_formula(formula)
