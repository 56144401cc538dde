"""Fits, predictions and modules solve for a missing y with one projector, and so must agree on it."""

import grid
import numpy as np
import pytest

import sarscore
from sarscore.results.result import fitted_of


@pytest.mark.parametrize("model", ["sar", "sem", "sac"])
@pytest.mark.parametrize("units", [90, 720])
def test_a_fit_a_prediction_and_a_module_fill_in_the_same_y(model, units):
    table, (weights, _) = grid.simulated(units, 1)
    options = {"id": "id", "model": model, "missing": "marginalize", "cov": None}
    result = sarscore.fit("y_holes ~ x", table, weights, estimator="qmle", **options)
    point, unknown = fitted_of(result).point(), table["y_holes"].isna().to_numpy()
    trend = point.problem.X @ point.beta[:, None]
    by_the_fit = point.problem.projection.completed(point.spatial, trend).y[unknown, 0]
    np.testing.assert_allclose(result.predict(kind="best"), by_the_fit, atol=1e-7)
    by_the_module = result.model.predict(point.problem.X, weights, table["y_holes"].to_numpy())
    np.testing.assert_allclose(by_the_module[unknown], by_the_fit, atol=1e-7)
