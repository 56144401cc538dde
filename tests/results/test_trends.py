"""Slopes by group after the fit, against least squares on explicit columns."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from dense_panel import GAPS, IDS, WEIGHTS, DensePanel, dummies_of, simulated
from numpy.testing import assert_allclose

from sarscore import api
from sarscore.data.dataset import Trend
from sarscore.data.prepare import prepare, prepare_new
from sarscore.estimators.options.choice import Choice
from sarscore.problem.rows import Rows
from sarscore.results.prediction.predict import Predictor
from sarscore.results.result import fitted_of

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")

TABLE, FUTURE = simulated()


def with_trend(dataset):
    panel = Rows(dataset, "unit").panel
    years = torch.tensor(dataset.periods.to_numpy(float))[panel.periods.codes]
    if dataset.incomplete is not None:
        years[dataset.incomplete] = 0.0
    return replace(dataset, trends={"id[year]": Trend(panel.units, years)})


def columns(table):
    dummies = dummies_of(table, ["id"], TABLE)
    return np.column_stack([dummies, dummies * (table.year.to_numpy() - 2000)[:, None]])


@pytest.mark.parametrize("gaps", [[], GAPS], ids=["complete", "gaps"])
def test_slopes_predictions_and_the_summary(gaps):
    table, lost = TABLE.drop(gaps), TABLE.index.isin(gaps)
    dataset = with_trend(prepare("y ~ x", table, [WEIGHTS], id="id", time="year"))
    dataset = replace(dataset, X=dataset.X[:, -1:], names=["x"], terms={"x": [0]})
    result = api._fit(dataset, Choice.of({}), [])
    model = DensePanel(result.params, TABLE.assign(x=TABLE.x.mask(lost, table.x.mean())), {})
    coefficients = (model.effects_map(columns(TABLE), lost, lost) @ (model.S @ TABLE.y - model.trend))[:50]

    effects = result.fixed_effects()
    assert list(effects) == ["id", "id[year]"]
    assert_allclose(effects["id[year]"][sorted(IDS)], coefficients[25:], atol=1e-7)
    assert_allclose((effects["id"] + 2000 * effects["id[year]"])[sorted(IDS)], coefficients[:25], atol=1e-6)
    expected = model.spread @ (model.trend + columns(TABLE) @ coefficients)
    assert_allclose(result.predict(), expected[~lost], atol=1e-6)
    assert "id[year] (25 levels)" in str(result)

    fit, later = fitted_of(result), DensePanel(result.params, FUTURE, {})
    future = with_trend(prepare_new(fit.design, FUTURE, dataset.weights, known=dataset))
    found = Predictor(fit, future, "reduced")(fit.values(dataset.y))[:, 0]
    assert_allclose(found, later.spread @ (later.trend + columns(FUTURE) @ coefficients), atol=1e-6)
