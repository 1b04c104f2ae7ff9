"""The conditions that ask which model they serve do not grow in number.

Such a fork belongs in the part that owns the decision. A yes-or-no member of any class
that describes a model counts as a flag, so a flag cannot hide under a new name.
"""

import ast
from collections import Counter
from pathlib import Path

import smskew

ROOT = Path(smskew.__file__).parent
#: The most forks allowed. Lower it when some go. Before raising it, look for a seam.
MOST = 282
#: Where the classes that describe a model live.
DESCRIPTIONS = (
    "parameters/**/*.py",
    "families/*.py",
    "correlation/*.py",
    "likelihood/problem.py",
    "likelihood/interface.py",
    "likelihood/integrated/integrators.py",
    "data/chunk.py",
)
#: The parts of a model that may be absent, and are then None, empty or zero.
PARTS = {
    *("q", "skew_terms", "process", "structure", "scales", "visits", "by_visit"),
    *("factors", "outer", "blocks", "additions", "effect_scalers", "error_scalers"),
    *("censored", "censoring", "imputed", "exog_var", "carry", "nugget", "variances"),
    *("obstacle", "cost", "why_no_score_test", "strata", "re_variance"),
}
SIZED = {"covariance", "correlation", "error_skew", "errors"}
#: These know nothing of mixed models, or are themselves the components that decide.
UNCOUNTED = {"numerics", "datasets", "legacy", "formula", "families"}


def last_name(node):
    return (getattr(node, "attr", None) or getattr(node, "id", "")).lstrip("_")


def is_yes_or_no(member):
    if isinstance(member, ast.FunctionDef):
        is_property = any("property" in last_name(d) for d in member.decorator_list)
        return is_property and ast.unparse(member.returns) == "bool"
    if isinstance(member, ast.AnnAssign):
        return ast.unparse(member.annotation) in ("bool", "ClassVar[bool]")
    value = getattr(member, "value", None)
    return isinstance(member, ast.Assign) and ast.unparse(value) in ("True", "False")


def vocabulary(root):
    """Return the names of the flags, and of the classes, that describe a model."""
    flags, classes = set(PARTS), set()
    for path in (path for pattern in DESCRIPTIONS for path in root.glob(pattern)):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                classes.add(node.name)
                for member in filter(is_yes_or_no, node.body):
                    targets = getattr(member, "targets", [getattr(member, "target", 0)])
                    flags |= {
                        getattr(member, "name", "") or last_name(t) for t in targets
                    }
    return {flag.lstrip("_") for flag in flags}, classes


def is_fork(test, flags, classes):
    match test:
        case ast.BoolOp(values=parts):
            return any(is_fork(part, flags, classes) for part in parts)
        case ast.UnaryOp(operand=inner) | ast.NamedExpr(value=inner):
            return is_fork(inner, flags, classes)
        case ast.Compare(left=inner, ops=[ast.Is() | ast.IsNot()]):
            return is_fork(inner, flags, classes)
        case ast.Compare(left=inner):
            return last_name(inner) == "cost"
        case ast.Call(func=ast.Name("isinstance"), args=[_, kinds]):
            return any(last_name(node) in classes for node in ast.walk(kinds))
        case ast.Attribute(value=owner, attr="size"):
            return last_name(owner) in SIZED
    return last_name(test) in flags


def forks(root):
    """Count the forks in each part of a package."""
    words, counts = vocabulary(root), Counter()
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).parts
        if UNCOUNTED.isdisjoint(parts):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                tests = getattr(node, "ifs", None) or [getattr(node, "test", None)]
                if not isinstance(node, ast.Assert):
                    counts[parts[0]] += sum(is_fork(test, *words) for test in tests)
    return counts


def test_the_forks_do_not_creep_back():
    counts = forks(ROOT)
    assert counts.total() <= MOST, dict(counts.most_common())


def test_a_flag_under_a_new_name_is_counted(tmp_path):
    (tmp_path / "parameters").mkdir()
    (tmp_path / "parameters" / "new.py").write_text(
        "class Novel:\n"
        "    is_odd = False\n"
        "    @property\n"
        "    def has_twist(self) -> bool: ...\n"
    )
    (tmp_path / "user.py").write_text(
        "if not spec.is_odd: ...\n"
        "x = 1 if n > 2 and block.has_twist else 0\n"
        "y = [b for b in blocks if isinstance(b, Novel)]\n"
        "if spec.process is None: ...\n"
        "if n > 2 or verbose: ...\n"
    )
    assert forks(tmp_path).total() == 4
