"""What import-linter cannot see."""

import ast
from pathlib import Path

import pytest

from comparisons.studies import STUDIES

PACKAGE = Path(__file__).parents[1] / "comparisons"


def private_uses(source):
    """Private names that are imported, read from another object, or passed as keywords."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "os"):
            names = [node.attr]
        else:
            names = [node.arg] if isinstance(node, ast.keyword) and node.arg else []
        yield from (name for name in names if name.startswith("_") and not name.endswith("__"))


@pytest.mark.parametrize("source", ["from a import _b", "results._b", "run(_b=1)"])
def test_a_private_use_is_seen(source):
    assert list(private_uses(source)) == ["_b"]


def test_no_module_uses_anothers_private_names():
    assert [(path, name) for path in PACKAGE.rglob("*.py") for name in private_uses(path.read_text())] == []


def test_the_one_list_names_every_study_folder():
    folders = {path.parent.name.replace("_", "-") for path in PACKAGE.glob("studies/*/design.py")}
    assert folders == set(STUDIES)
