"""The public surface as plain data. `python tests/surface.py > tests/surface.json` pins a release's."""

import inspect
import json
from pathlib import Path

import sarscore.conf
import torch
import yaml

import sarscore


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in parameters
    ]


def _members(owner, path):
    """Signatures by dotted name; None for what is not called."""
    if not inspect.isclass(owner):
        return {path: _signature(owner) if inspect.isfunction(owner) else None}
    found = {path: None if issubclass(owner, Exception) else _signature(owner)}
    for base in owner.__mro__:
        for name in vars(base) if base.__module__.startswith("sarscore") else ():
            if not name.startswith("_"):
                member = getattr(owner, name)
                is_ours = inspect.isfunction(member) or inspect.ismethod(member)
                found[f"{path}.{name}"] = _signature(member) if is_ours else None
    return found


def _keys(node, prefix=""):
    for key, value in node.items():
        if isinstance(value, dict) and value:
            yield from _keys(value, f"{prefix}{key}.")
        elif key != "defaults":
            yield f"{prefix}{key}", value


def surface():
    table, weights, formula, id = sarscore.load_example("columbus")
    result = sarscore.fit(formula, table, weights, id=id)
    calls = _members(type(result.summary()), "Summary") | _members(
        type(sarscore.compare(result)), "Comparison"
    )
    del calls["Summary"], calls["Comparison"]  # users are handed these, and never build one
    homes = {}
    for package in (
        sarscore,
        sarscore.models,
        sarscore.linear_quadratic,
        sarscore.simulation,
        sarscore.training,
    ):
        for name in package.__all__:
            member = getattr(package, name)
            calls |= _members(member, f"{package.__name__}.{name}")
            if inspect.isclass(member):
                homes[f"{package.__name__}.{name}"] = member.__module__
    conf = Path(sarscore.conf.__file__).parent
    configs = {
        path.relative_to(conf).as_posix(): {
            key: value for key, value in _keys(yaml.safe_load(path.read_text("utf-8"))) if "hydra." not in key
        }
        for path in sorted(conf.rglob("*.yaml"))
    }
    states = {name: list(getattr(sarscore.models, name)(2).state_dict()) for name in PLAIN_MODELS}
    for name in ("NetworkInfluence", "InwardOutward"):
        states[name] = list(getattr(sarscore.models, name)(2, torch.ones(3, 1)).state_dict())
    return {"calls": calls, "homes": homes, "configs": configs, "state_dicts": states}


PLAIN_MODELS = ("SAR", "SDM", "SEM", "SDEM", "SAC", "SLX", "MESS", "CAR", "SMA")

if __name__ == "__main__":
    sections = [
        f' "{section}": {{\n' + ",\n".join(f'  "{key}": {json.dumps(x)}' for key, x in items.items()) + "\n }"
        for section, items in surface().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
