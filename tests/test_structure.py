"""The package's shape: imports point one way, and a class name means one thing."""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import mpibcd

PACKAGE = Path(mpibcd.__file__).parent


def modules(package):
    return {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): ast.parse(path.read_text())
        for path in package.rglob("*.py")
    }


def import_order(package):
    """Imports count wherever they stand: in a function, or for type checking alone."""
    trees, graph = modules(package), {}
    for name, tree in trees.items():
        graph[name] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                wholes = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {whole if whole in trees else node.module for whole in wholes}
        graph[name] -= {package.name}  # for its version; it loads its names only when asked
    return list(TopologicalSorter(graph).static_order())


def test_there_is_no_circle_of_imports():
    order = import_order(PACKAGE)
    assert order.index("mpibcd.solver.solver") < order.index("mpibcd.engine.solve")


def test_a_circle_that_only_types_close_is_found(tmp_path):
    (package := tmp_path / "circle").mkdir()
    (package / "one.py").write_text("from circle import two")
    (package / "two.py").write_text("if TYPE_CHECKING:\n    from circle.one import One")
    with pytest.raises(CycleError):
        import_order(package)


def test_no_public_class_name_is_defined_twice():
    names = Counter(
        node.name
        for tree in modules(PACKAGE).values()
        for node in tree.body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []
