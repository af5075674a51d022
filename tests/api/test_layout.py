"""Imports run one way, in the order that the page on the architecture gives."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_each_part_imports_only_those_above_it():
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/architecture.md").read_text("utf8"), re.M)
    order = [name.strip("/") for row in rows for name in re.findall("`(.*?)`", row)]
    edges = set()
    for file in (ROOT / "gi_sklearn").rglob("*.py"):
        part = file.relative_to(ROOT / "gi_sklearn").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(file.read_text("utf8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("gi_sklearn."):
                edges.add((part, node.module.split(".")[1]))
            if isinstance(node, ast.ImportFrom) and node.module == "gi_sklearn" and part != "demo":
                edges |= {(part, x.name) for x in node.names}
    upwards = {(a, b) for a, b in edges if a != "__init__" and order.index(a) < order.index(b)}
    assert len(edges) > 50
    assert upwards == set()


def test_the_page_names_only_modules_that_exist():
    for name in re.findall(r"`(\w+/\w+)`", (ROOT / "docs/architecture.md").read_text("utf8")):
        assert name.startswith("tests/") or (ROOT / "gi_sklearn" / f"{name}.py").exists(), name
