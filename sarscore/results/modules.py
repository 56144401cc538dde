"""What a result says through its model: the module at the estimate, its units' values and its tests."""

import numpy as np
import pandas as pd
import torch

from sarscore.errors import SarscoreError
from sarscore.inference.tests.statistic import Test
from sarscore.inference.tests.wald import wald_test
from sarscore.models.base import SpatialModel
from sarscore.models.copies import set_estimates
from sarscore.models.core.filters import partial_derivative
from sarscore.problem.paths import lags_on_rows
from sarscore.results.fitted import Fitted


def module_of(fit: Fitted) -> SpatialModel:
    """Return a new module that holds the estimates. Fixed effects are no part of it.

    It is one cross-section's model or, where a panel's periods differ, that of all the rows.
    """
    dataset, estimates = fit.dataset, fit.record.estimates.tolist()
    lags = lags_on_rows(dataset, explicit=True) if fit.periods_differ(dataset) else list(dataset.weights)
    model = fit.model_on(dataset, lags)[0]
    if fit.d != len(model.spatial_names) or len(estimates) != fit.d + len(model.beta) + 1:
        raise SarscoreError(
            f"This fit has parameters that a {type(model).__name__} module has no place for. "
            "Read them from params."
        )
    return set_estimates(model, estimates)


@torch.no_grad()
def unit_values(fit: Fitted) -> pd.DataFrame:
    """Return each of the model's values for each unit, with its delta-method standard error."""
    fit.require_an_estimate("values for its units")
    model, weights, dataset = fit.problem.model, fit.problem.weights, fit.dataset
    theta = fit.values(dataset.y)[: fit.d]
    covariance = theta.new_tensor(fit.record.covariance_or_nan[: fit.d, : fit.d])
    columns = {}
    for name, values in model.unit_values(theta, weights).items():

        def at(point: torch.Tensor, name: str = name) -> torch.Tensor:
            return model.unit_values(point, weights)[name]

        slopes = torch.stack([partial_derivative(at, theta, j) for j in range(fit.d)], 1)
        columns[name] = dataset.labelled(values, name)
        columns[f"{name}_se"] = dataset.labelled((slopes @ covariance * slopes).sum(1).sqrt(), name)
    if not columns:
        raise SarscoreError(
            f"The {fit.record.model_title} model treats all units alike. Units have values of their own in "
            'model="influence" and "inward_outward".'
        )
    return pd.concat(columns, axis=1)


def stated_tests(fit: Fitted) -> dict[str, Test]:
    """Return a Wald test of each of the model's hypotheses, if the fit has standard errors."""
    record = fit.record
    if record.covariance is None:
        return {}
    identity = np.eye(len(record.names))
    return {
        name: wald_test(
            identity[[record.names.index(zero) for zero in zeros]],
            record.names,
            record.estimates,
            record.covariance,
            record.t_dof,
        )
        for name, zeros in fit.problem.model.hypotheses().items()
        if zeros
    }
