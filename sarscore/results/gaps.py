"""A fit under the right reading of a panel's gaps: as unrecorded, or as out of the network.

Normalising a period's weights again without a unit makes Wy jump with the levels of the neighbours that are
left, which can swamp all that fixed effects leave of it. Wrongly taking a gap as unrecorded costs little.
So that is the default, and the other reading is compared with it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError, held_warnings, recorded_warnings, warn
from sarscore.estimators import needs
from sarscore.estimators.options.choice import Choice
from sarscore.estimators.registry import ESTIMATORS
from sarscore.problem.features import takes_unknowns
from sarscore.results.result import Result, fitted_of

Prepare = Callable[..., Dataset]
"""Gives the dataset, from the keywords of `data.prepare.prepare`."""
Fit = Callable[[Dataset, Choice, list[str]], Result]
"""Gives the result of a choice on a dataset, with the warnings that the list has gathered by then."""

# Two readings are far apart beyond one standard error, but never within the first of these.
_NEAR, _NEAR_WITHOUT_ERRORS = 0.02, 0.05


def fit_with_gaps(prepare: Prepare, fit: Fit, choice: Choice, default: str | None) -> Result:
    """Return the fit, under the `missing` that was given, or else under the caller's `default`."""
    missing, is_panel = choice.data.get("missing", default), choice.data.get("time") is not None
    if is_panel and missing is None:
        return _unrecorded_if_possible(prepare, fit, choice)
    with recorded_warnings() as warnings:
        dataset = _prepared(prepare, choice)
        result = fit(dataset, choice, warnings)
    if is_panel and missing == "drop" and dataset.has_dropped_gaps and _can_marginalize(choice):
        _compare(prepare, fit, choice, result)
    return result


def _prepared(prepare: Prepare, choice: Choice, **changes: object) -> Dataset:
    model = {
        "has_fixed_effects": choice.specification.removes_intercept,
        "can_marginalize": _can_marginalize(choice),
    }
    return prepare(**choice.data | model | changes)


def _can_marginalize(choice: Choice) -> bool:
    """Return whether the model and the estimator take unknown values, so that a message may advise them."""
    wanted = () if choice.estimator is None else ESTIMATORS[choice.estimator].needs
    has_effects = choice.data.get("time") is not None and choice.specification.effects != "none"
    return (
        (takes_unknowns(choice.model) or not choice.is_spatial)
        and not (choice.specification.dynamic or choice.settings.is_given("solver"))
        and needs.no_unknowns not in wanted
        and not (has_effects and needs.at_most_y_missing in wanted)
    )


def _unrecorded_if_possible(prepare: Prepare, fit: Fit, choice: Choice) -> Result:
    """Return the fit with any gaps unrecorded. Where that is refused, they are dropped, with a warning."""
    dataset, warnings = None, list[str]()
    try:
        with held_warnings() as warnings:
            dataset = _prepared(prepare, choice)
            return fit(dataset, choice, warnings)
    except SarscoreError as refusal:
        if dataset is not None and not dataset.has_unknown_values:
            raise
        try:
            with held_warnings() as others:
                warn(f"The panel's gaps could not be taken as unrecorded, and so were dropped. {refusal}")
                result = fit(
                    _prepared(prepare, choice, missing="drop", can_marginalize=False), choice, others
                )
        except SarscoreError:
            raise refusal from refusal.__cause__
        warnings = others
        return result
    finally:
        for text in warnings:
            warn(text)


def _compare(prepare: Prepare, fit: Fit, choice: Choice, result: Result) -> None:
    """Warn, and add to the result's warnings, if the unrecorded reading gives a far different λ or ρ."""
    record = fitted_of(result).record
    names = [name for name in record.spatial if name.startswith(("lambda", "rho"))]
    if not names or choice.trained is not None:
        return
    # Two estimators have moments that depend on `cov`. The others need no standard errors here.
    settings = choice.settings
    if not ESTIMATORS[record.estimator].depends_on_cov:
        settings = replace(settings, cov=None)
    is_kept = needs.at_most_y_missing not in ESTIMATORS[record.estimator].needs
    same = replace(choice, estimator=record.estimator if is_kept else choice.estimator, settings=settings)
    try:
        with held_warnings() as unsaid:
            other = fit(_prepared(prepare, choice, missing="marginalize"), same, unsaid)
    except SarscoreError:
        return
    far = [
        f"{name} is {result.params[name]:.3f} with the gaps dropped, and {other.params[name]:.3f} with them "
        "unrecorded"
        for name in names
        if other.converged and abs(result.params[name] - other.params[name]) > _far(result.std_errors[name])
    ]
    if far:
        text = (
            f"The reading of the gaps matters: {'; '.join(far)}. Unless those units really were out of the "
            'network then, pass missing="marginalize".'
        )
        record.warnings.append(text)
        warn(text)


def _far(std_error: float) -> float:
    return _NEAR_WITHOUT_ERRORS if math.isnan(std_error) else max(std_error, _NEAR)
