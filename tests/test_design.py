"""The shape that keeps features composable. CONTRIBUTING.md gives the reasons."""

import ast
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = {path.relative_to(ROOT): path.read_text("utf-8") for path in (ROOT / "sarscore").rglob("*.py")}
TREES = {path: ast.parse(text) for path, text in SOURCES.items()}
CLASSES = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]


def files_with(pattern):
    return sorted(path.as_posix() for path, text in SOURCES.items() if re.search(pattern, text))


def test_there_is_one_problem_and_no_code_tests_its_class():
    assert "Problem" in [node.name for node in CLASSES]
    assert [node.name for node in CLASSES if "Problem" in map(ast.unparse, node.bases)] == []
    assert files_with(r"(isinstance|type)\(([\w.]*\.)?problem[,)]") == []


def test_there_is_one_table_of_estimators_and_one_way_to_a_covariance():
    assert files_with(r"dict\[str, Estimator\]") == ["sarscore/estimators/registry.py"]
    entry = "sarscore/inference/covariance/standard_errors.py"
    assert files_with(r"(?<!def )for_(independent|correlated)_units\(") == [entry]


def test_no_two_classes_share_a_name():
    counts = Counter(node.name.lstrip("_") for node in CLASSES)
    assert [name for name, count in counts.items() if count > 1] == []


def test_no_folder_is_crowded():
    tops = ("sarscore", "conf", "docs", "scripts", "tests")
    files = (path for top in tops for path in (ROOT / top).rglob("*") if path.is_file())
    counts = Counter(path.parent for path in files if "__pycache__" not in path.parts)
    assert {folder: count for folder, count in counts.items() if count > 24} == {}


def test_modules_and_what_others_import_from_them_have_docstrings():
    imported = {
        (node.module, alias.name)
        for tree in TREES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    lacking = [str(path) for path, tree in TREES.items() if not ast.get_docstring(tree)]
    for path, tree in TREES.items():
        module = ".".join(path.with_suffix("").parts)
        defined = (node for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef))
        documented = {node.name: ast.get_docstring(node) for node in defined}
        lacking += [
            f"{module}.{name}" for name, text in documented.items() if (module, name) in imported and not text
        ]
    assert lacking == []
