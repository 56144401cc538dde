"""A Griffe extension for the API reference; mkdocs.yml loads it.

The reference is read from the source, where `fit` and `fit_arrays` take `**options`. Their options and
the descriptions come from typed groups as the package loads, so these two are read from the live functions.
"""

import inspect
import re
from importlib import import_module

import griffe


class Reference(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        """Leave out the attributes that nothing describes, unless they are what a dataclass is for."""
        if not any("dataclass" in decorator.callable_path for decorator in cls.decorators):
            for name, member in list(cls.members.items()):
                if member.is_attribute and "property" not in member.labels and not member.docstring:
                    cls.del_member(name)

    def on_function_instance(self, *, func, **_):
        """Spell out the options of `fit` and `fit_arrays`."""
        if not any(decorator.callable_path.endswith(".spelt_out") for decorator in func.decorators):
            return
        live = getattr(import_module(func.module.path), func.name)
        func.docstring.value = inspect.getdoc(live)
        del func.parameters["options"]
        for name, option in inspect.signature(live).parameters.items():
            if option.kind is option.KEYWORD_ONLY:
                default = re.sub(r"^'(.*)'$", r'"\1"', repr(option.default))
                func.parameters.add(
                    griffe.Parameter(name, kind=griffe.ParameterKind.keyword_only, default=default)
                )
