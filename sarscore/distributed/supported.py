"""What a fit across processes can do. Everything else is refused by name."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NoReturn, get_args

from sarscore.api import fit
from sarscore.distributed.parts import TEXT_OPTIONS
from sarscore.distributed.transforms import LEARNERS, stateful_calls
from sarscore.errors import SarscoreError, check_choice
from sarscore.estimators.needs import one_machine
from sarscore.estimators.registry import ESTIMATORS
from sarscore.formula.design import Design
from sarscore.io.links.listed import link_options
from sarscore.io.tables.read import read_table
from sarscore.weights.read import read_weights
from sarscore.weights.weights import Flow, SelfLinks

_FIT_OPTIONS = (
    *("id", "durbin", "bounds", "traces", "seed"),
    *("unmatched", "isolates", "leverage", "instrument_lags"),
)
_FIT_CHOICES: dict[str, tuple[str | None, ...]] = {
    "model": ("sar", "sdm", "sem"),
    "estimator": (*(name for name, each in ESTIMATORS.items() if one_machine not in each.needs), None),
    "cov": ("sandwich", "gaussian", "robust", None),
    "missing": (None, "drop", "raise"),
}
_LINK_OPTIONS = ("directed", "columns", "values", "self_links", "flow")


def refuse(what: str, instead: str = "Leave it out") -> NoReturn:
    """Raise the error for something that a fit across processes cannot do."""
    raise SarscoreError(f"A fit across processes does not support {what}. {instead}, or fit on one machine.")


def check_fit_options(options: Mapping[str, Any]) -> None:
    """Refuse options of `fit` that do not work across processes, before any file is read."""
    _only(fit, options, [*_FIT_OPTIONS, *_FIT_CHOICES])
    for name, choices in _FIT_CHOICES.items():
        if name in options and options[name] not in choices:
            refuse(f"{name}={options[name]!r}", f"Use one of {', '.join(map(repr, filter(None, choices)))}")
    if options.get("model") == "sem" and options.get("estimator") == "2sls":
        raise SarscoreError(
            'estimator="2sls" fits lags of y only (sar, sdm). Use estimator="robust" for sem.'
        )
    if not isinstance(options.get("id"), str):
        raise SarscoreError(
            "Parts have no order, so a fit across processes needs id= to name the column of ids."
        )


def check_reading_options(of_table: Mapping[str, Any], of_weights: Mapping[str, Any]) -> None:
    """Refuse options of `read_table` and `read_weights` that do not work on parts."""
    _only(read_table, of_table, [*TEXT_OPTIONS, "na_values"])
    _only(read_weights, of_weights, [*TEXT_OPTIONS, *_LINK_OPTIONS])
    link_options(of_weights.get("directed", True), of_weights.get("values"))
    check_choice("self_links", of_weights.get("self_links", "drop"), get_args(SelfLinks))
    check_choice("flow", of_weights.get("flow"), (None, *get_args(Flow)))


def check_design(design: Design) -> None:
    """Refuse a formula with instruments, effects or trends, time lags, or terms that need a whole column."""
    if design.endogenous:
        refuse("endogenous regressors and their instruments", "Leave them out")
    for trend in design.trends:
        refuse(
            f'the trend {trend.name} after "|"', f"Write a few groups' slopes as C(group):{trend.variable}"
        )
    for name in design.usage(design.response, design.regressors).shifted:
        refuse(f"lags, leads and differences in time, such as {name}", "Compute them as columns")
    if design.absorbed:
        refuse('effects after "|"', "Write a few groups as C(group)")
    for expression in design.usage(design.response, design.regressors).summarising:
        refuse(f"the summary of a column in {expression}", "Use center(), scale() or the number itself")
    for side in (design.response, design.regressors):
        for *_, name in stateful_calls(side):
            if name not in LEARNERS:
                refuse(f"the spline {name}()", "Use bs() or poly()")


def _only(function: Callable[..., object], given: Mapping[str, Any], supported: Collection[str]) -> None:
    """Refuse any option of the function, other than the supported ones, that is not at its default."""
    parameters = inspect.signature(function).parameters
    defaults = {name: each.default for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}
    for name, value in given.items():
        if name not in defaults and name in _LINK_OPTIONS:
            raise SarscoreError(
                f"{name}= describes the edge list: pass weights_options={{{name!r}: {value!r}}}."
            )
        check_choice("option", name, defaults)
        is_plain = value is None or isinstance(value, str | int | float)
        if name not in supported and not (is_plain and value == defaults[name]):
            refuse(f"{name}={value!r}" if is_plain else f"{name}=")
