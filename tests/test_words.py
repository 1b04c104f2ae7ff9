"""The rules on the source's words that a program can check."""

import ast
import re
from collections import Counter
from pathlib import Path

import smskew

ROOT = Path(smskew.__file__).parent
NODES = [
    (f"{path.relative_to(ROOT)}:{getattr(node, 'lineno', 0)}", node)
    for path in sorted(ROOT.rglob("*.py"))
    for node in ast.walk(ast.parse(path.read_text("utf-8")))
]


def places(is_wrong):
    return [place for place, node in NODES if is_wrong(node)]


def test_a_docstring_does_not_lean_on_its_neighbour():
    def leans(node):
        documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        text = (documented and ast.get_docstring(node)) or ""
        return re.match(r"(The same|Those|That of)\b", text)

    assert not places(leans)


def test_no_variable_is_called_own():
    def binds_own(node):
        names = (getattr(n, "id", "") or getattr(n, "arg", "") for n in ast.walk(node))
        return isinstance(node, ast.FunctionDef) and "own" in names

    assert not places(binds_own)


def test_several_values_share_a_line_only_if_they_change_together():
    def is_packed(node):
        match node:
            case ast.Assign(
                targets=[ast.Tuple() as targets], value=ast.Tuple() as values
            ):
                written, read = (
                    {
                        ast.unparse(each)
                        for each in ast.walk(side)
                        if isinstance(each, ast.Name | ast.Attribute)
                    }
                    - {"self"}
                    for side in (targets, values)
                )
                return written.isdisjoint(read)
        return False

    assert not places(is_packed)


def test_no_two_classes_share_a_name():
    classes = (node for _, node in NODES if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert not [name for name, count in counts.items() if count > 1]
