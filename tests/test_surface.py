"""What a release offered must still be there. Additions pass; surface.py says how to pin them."""

import ast
import inspect
import json
import pkgutil
from pathlib import Path
from typing import get_args

import pytest
from surface import surface

import sarscore
from sarscore.estimators.registry import ESTIMATORS, EstimatorName
from sarscore.models.registry import MODELS, ModelName

PINNED = json.loads(Path(__file__).with_name("surface.json").read_text())
PACKAGE = Path(sarscore.__file__).parent


@pytest.fixture(scope="module")
def now():
    return surface()


def breaks(old, new):
    """The parameters with which a call to the old signature could fail, or mean something else."""
    if old is None or new is None:
        return [] if old is None else ["no longer callable"]
    positions = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new)}
    broken = []
    for position, (name, kind, default) in enumerate(old):
        place, new_kind, new_default = positions.pop(name, (None, None, None))
        same_use = new_kind == kind and (place == position or kind in ("KEYWORD_ONLY", "VAR_KEYWORD"))
        if not same_use or default not in (None, new_default):
            broken.append(name)
    return broken + [name for name, (_, kind, value) in positions.items() if not value and "VAR" not in kind]


def test_the_comparison_sees_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert breaks([a], [a, b]) == []
    assert breaks([a, b], [a]) == ["b"]
    assert breaks([a, b], [b, a]) == ["a", "b"]
    assert breaks([a, b], [a, [*b[:2], "2"]]) == ["b"]
    assert breaks([a], [a, ["c", "KEYWORD_ONLY", None]]) == ["c"]


def test_names_and_signatures(now):
    assert [name for name in PINNED["calls"] if name not in now["calls"]] == []
    broken = {name: breaks(old, now["calls"][name]) for name, old in PINNED["calls"].items()}
    assert {name: parameters for name, parameters in broken.items() if parameters} == {}


def test_classes_import_from_where_they_were():
    for name, home in PINNED["homes"].items():
        assert pkgutil.resolve_name(f"{home}:{name.rpartition('.')[2]}") is pkgutil.resolve_name(name)


def test_config_keys_and_their_defaults(now):
    for file, keys in PINNED["configs"].items():
        assert {key: now["configs"][file].get(key, "absent") for key in keys} == keys, file


def test_state_dict_keys(now):
    assert {name: now["state_dicts"][name] for name in PINNED["state_dicts"]} == PINNED["state_dicts"]


def test_the_literal_types_list_every_choice():
    assert set(get_args(EstimatorName)) == set(ESTIMATORS)
    assert set(get_args(ModelName)) == set(MODELS)


@pytest.mark.parametrize("function", [sarscore.fit, sarscore.fit_arrays])
def test_every_option_is_described(function):
    assert [
        name for name in inspect.signature(function).parameters if f" {name}:" not in function.__doc__
    ] == []


def test_another_library_s_keyword_is_answered_with_ours(columbus):
    with pytest.raises(TypeError, match="Did you mean table=") as caught:
        sarscore.fit(columbus.formula, data=columbus.table, weights=columbus.weights)
    assert isinstance(caught.value, sarscore.SarscoreError)


def test_few_expressions_reach_into_another_object():
    reaches = [
        f"{path.name}: {ast.unparse(node)}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(reaches) <= 25, reaches


def test_tests_mirror_the_package():
    def folders(root):
        return {path.parent.name for path in root.glob("*/*.py")}

    assert folders(Path(__file__).parent) - {"scripts"} == folders(PACKAGE) - {"conf"}
    assert len([path for path in PACKAGE.iterdir() if path.is_file()]) <= 5
