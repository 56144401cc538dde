"""Fits, predictions and modules solve for a missing y with one projector, and so must agree on it."""

import grid
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import sarscore
from sarscore.results.result import fitted_of


@pytest.mark.parametrize("model", ["sar", "sem", "sac"])
@pytest.mark.parametrize("units", [90, 720])
def test_a_fit_a_prediction_and_a_module_fill_in_the_same_y(model, units):
    table, (weights, _) = grid.simulated(units, 1)
    options = {"id": "id", "model": model, "missing": "marginalize", "cov": None}
    result = sarscore.fit("y_holes ~ x", table, weights, estimator="qmle", **options)
    point, unknown = fitted_of(result).point(), table["y_holes"].isna().to_numpy(copy=True)
    trend = point.problem.X @ point.beta[:, None]
    by_the_fit = point.problem.projection.completed(point.spatial, trend).y[unknown, 0]
    np.testing.assert_allclose(result.predict(kind="best"), by_the_fit, atol=1e-7)
    by_the_module = result.model.predict(point.problem.X, weights, table["y_holes"].to_numpy())
    np.testing.assert_allclose(by_the_module[unknown], by_the_fit, atol=1e-7)


def test_a_long_chain_near_its_bound_needs_many_steps_and_gets_them():
    n = 1500
    weights = sarscore.Weights(sp.diags_array([np.ones(n - 1)] * 2, offsets=[1, -1]).tocsr())
    y, unknown = np.random.default_rng(0).normal(size=n), np.arange(n) % 300 > 0
    A = sp.csc_array(sp.eye_array(n) - 0.999 * weights.to_scipy())
    expected = -sp.linalg.spsolve((A.T @ A)[unknown][:, unknown], A[:, unknown].T @ A @ (y * ~unknown))
    found = sarscore.models.SAR(0, lam=0.999).predict(
        None, weights, torch.tensor(np.where(unknown, np.nan, y))
    )
    np.testing.assert_allclose(found[unknown], expected, atol=1e-4)
