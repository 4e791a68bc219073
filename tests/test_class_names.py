"""A class's name tells which class it is, anywhere in the package."""

import ast
from collections import defaultdict

from processes import ROOT


def test_no_class_name_is_defined_twice():
    homes = defaultdict(list)
    for path in (ROOT / "fdrom").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(str(path.relative_to(ROOT)))
    assert "Problem" in homes
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
