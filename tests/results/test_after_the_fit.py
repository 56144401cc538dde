"""Tests, intervals, impacts at scale, and prediction from tables."""

import dense
import numpy as np
import pytest
import scipy.stats
from reference import fit, load

import sarscore
from sarscore import SarscoreError


def test_intervals_and_pvalues():
    result = fit("columbus")
    lower, upper = scipy.stats.norm.interval(0.9, result.params, result.std_errors)
    np.testing.assert_allclose(result.conf_int(0.9), np.column_stack([lower, upper]))
    np.testing.assert_allclose(
        result.pvalues, 2 * scipy.stats.norm.sf(abs(result.params / result.std_errors))
    )
    assert fit("columbus", cov=None).std_errors.isna().all()
    with pytest.raises(SarscoreError, match="between 0 and 1"):
        result.conf_int(95)


def test_pseudo_r2_and_loss_profile():
    table = load("columbus")[1]
    beta = dense.least_squares(X := table[["INC", "HOVAL"]].assign(one=1).to_numpy(), table.CRIME.to_numpy())
    assert fit("columbus", estimator="ols").pseudo_r2 == pytest.approx(
        1 - np.var(table.CRIME - X @ beta) / np.var(table.CRIME)
    )
    result = fit("columbus")
    profile = result.loss_profile()
    assert profile.idxmin() == pytest.approx(result.params["lambda"], abs=0.005)
    assert profile.min() == pytest.approx(result.loss, rel=1e-4)


def test_what_if_prediction_reuses_levels_and_transforms():
    _, table, weights, id = load("boston")
    result = sarscore.fit("log(CMEDV) ~ center(RM) + C(RAD)", table, weights, id=id)
    changed = table.iloc[[10]].assign(RM=table.RM.iloc[10] + 1)
    position = weights.ids.get_loc(table.id.iloc[10])
    response = np.linalg.inv(np.eye(506) - result.params["lambda"] * weights.to_scipy().toarray())[
        position, position
    ]
    rise = result.predict(changed) - result.predict()[changed.index]
    np.testing.assert_allclose(rise, result.params["center(RM)"] * response, 1e-8)


@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
@pytest.mark.parametrize("name", ["boston", "house"])
def test_best_prediction_beats_the_trend_on_held_out_units(name):
    formula, table, weights, id = load(name)
    held_out = table.sample(frac=0.1, random_state=0)
    result = sarscore.fit(formula, table.drop(held_out.index), weights, id=id, unmatched="drop")
    response = formula[4 : formula.index(")")]
    truth, best = (
        np.log(held_out[response]),
        result.predict(held_out.drop(columns=response), weights, kind="best"),
    )
    assert best.index.equals(held_out.index)
    for kind in ("trend", "reduced"):
        assert np.mean((best - truth) ** 2) < 0.9 * np.mean(
            (result.predict(held_out, weights, kind=kind) - truth) ** 2
        )
    # The new units' own y must not leak into their prediction.
    np.testing.assert_allclose(result.predict(held_out, weights, kind="best"), best)


def test_prediction_refusals():
    result, (_, table, weights, _) = fit("columbus"), load("columbus")
    with pytest.raises(SarscoreError, match="there are none"):
        result.predict(kind="best")
    binary = sarscore.Weights(weights.to_scipy() > 0, ids=weights.ids, normalize="none")
    with pytest.raises(SarscoreError, match="same normalize="):
        result.predict(table, binary)
