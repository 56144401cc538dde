"""Simpler fits that stand for a dynamic, random-effects or weighted one, so that shared code serves it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from sarscore.errors import SarscoreError, check_choice
from sarscore.models.error_laws.structured import StructuredModel, is_a
from sarscore.models.slx import SLX
from sarscore.problem.dynamic import TIME_LAGS, with_time_lags
from sarscore.results.fitted import Fitted
from sarscore.storage.record import Record

Horizon = Literal["short", "long"]


def plain(fit: Fitted, horizon: str = "short") -> Fitted:
    """Return a static fit with errors of equal variance, whose regressors move E y as this fit's do."""
    check_choice("horizon", horizon, get_args(Horizon))
    fit.require_an_estimate("impacts")
    specification, record, model = fit.specification, fit.record, fit.model_class
    if horizon == "long" and not specification.dynamic:
        raise SarscoreError('horizon="long" belongs to a dynamic panel. Fit with time= and dynamic=True.')
    if specification.dynamic:
        record = without_parameters(_in_the_long_run(record) if horizon == "long" else record, TIME_LAGS)
    elif is_a(model, StructuredModel):
        record, model = without_parameters(record, list(record.spatial)), SLX
    elif specification.has_random_effects or specification.varies("sigma2"):
        record = without_parameters(record, list(record.spatial)[len(fit.problem.error_law.spatial_bounds) :])
    elif specification.case_weights is None:
        return fit
    vary = [name for name in specification.vary or () if name != "sigma2"]
    record = replace(
        record,
        effects="none" if specification.has_random_effects else record.effects,
        settings=record.settings | {"dynamic": False, "vary": vary, "case_weights": None},
    )
    extras = {role: columns for role, columns in fit.dataset.extras.items() if role != "case_weights"}
    return Fitted(record, replace(fit.dataset, extras=extras), fit.design, model)


def given_the_past(fit: Fitted) -> Fitted:
    """Return a dynamic fit as the static fit of its later periods, with the time lags as regressors."""
    if not fit.specification.dynamic:
        return fit
    record = replace(fit.record, settings=fit.record.settings | {"dynamic": False})
    return Fitted(record, with_time_lags(fit.dataset), fit.design, fit.model_class)


def given_the_effects(fit: Fitted) -> Fitted:
    """Return a fit with random effects as the pooled one that holds once they are known."""
    if not fit.specification.has_random_effects:
        return fit
    record = replace(without_parameters(fit.record, ["phi"]), effects="none")
    return Fitted(record, fit.dataset, fit.design, fit.model_class)


def without_parameters(record: Record, dropped: Sequence[str]) -> Record:
    """Return the record without the named parameters."""
    kept = [position for position, name in enumerate(record.names) if name not in dropped]
    return replace(
        record,
        names=[record.names[position] for position in kept],
        estimates=record.estimates[kept],
        covariance=None if record.covariance is None else record.covariance[np.ix_(kept, kept)],
        spatial={name: meaning for name, meaning in record.spatial.items() if name not in dropped},
    )


def _in_the_long_run(record: Record) -> Record:
    """Return the steady state: the static model with (λ + η)/(1 − τ) for λ and β/(1 − τ) for β."""
    if not (root := record.statistics["largest_root"]) < 1:
        raise SarscoreError(
            f"The fitted process is not stable (its largest root is {root:.3f}), so it has no long run. "
            'Use horizon="short".'
        )
    lam, tau, eta = record.estimates[:3]
    # Period effects take the common trend out of the fit, but a change in every unit sets it off.
    if record.effects == "twoway" and lam + tau + eta >= 1:
        raise SarscoreError(
            f"lambda, y_lag and W_y_lag add up to {lam + tau + eta:.3f}, so a change that all units share "
            'never settles, and there is no long run. Use horizon="short".'
        )
    steady = np.concatenate([[lam + eta], record.estimates[1:]]) / (1 - tau)
    slopes = np.eye(len(steady)) / (1 - tau)
    slopes[0, 2] = 1 / (1 - tau)
    slopes[:, 1] += steady / (1 - tau)
    covariance = None if record.covariance is None else slopes @ record.covariance @ slopes.T
    return replace(record, estimates=steady, covariance=covariance)
