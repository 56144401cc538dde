"""Residuals, effects, predictions and impacts of panels on either path, against dense matrices."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from dense_panel import GAPS, IDS, LINKS, PERIODS, UNITS, WEIGHTS, DensePanel, W, dummies_of, fit, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sarscore
from sarscore import SarscoreError, SarscoreWarning
from sarscore.results.result import Result, fitted_of
from sarscore.weights.panel import lag_over_rows

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")

TABLE, FUTURE = simulated()
IN_GAPS = TABLE.index.isin(GAPS)
OWN_EFFECTS = {"unit": ["id"], "twoway": ["id", "year"], "time": ["year"]}
MOVING = {"regimes": "moves", "vary": ["x", "lambda"]}
# The factor after "|", whether some y is blank, and the options.
CASES = {
    "complete": (None, False, {}),
    "steady weights": (None, False, {"case_weights": "size", "model": "sac"}),
    "gaps": (None, True, {"model": "sdm"}),
    "gaps twoway": (None, True, {"effects": "twoway", "model": "sac"}),
    "weights twoway": (None, False, {"case_weights": "size", "effects": "twoway"}),
    "changing weights": (None, False, {"case_weights": "w", "model": "sem"}),
    "weights bar gaps": ("g", True, {"case_weights": "w", "model": "sdm"}),
    "pooled gaps": (None, True, {"effects": "none", "case_weights": "w"}),
    "pooled weights": (None, False, {"effects": "none", "case_weights": "w"}),
    "random": (None, False, {"effects": "random", "model": "sac"}),
    "random gaps": (None, True, {"effects": "random", "model": "sac"}),
    "random weights": (None, False, {"effects": "random", "case_weights": "w"}),
    "random bar": ("g", True, {"effects": "random"}),
    "kkp weights gaps": (None, True, {"effects": "random_kkp", "model": "sem", "case_weights": "w"}),
    "car": ("g", True, {"model": "car"}),
    "car twoway": (None, False, {"model": "car", "effects": "twoway"}),
    "sma": ("g", True, {"model": "sma"}),
    "regimes gaps": (None, True, {"regimes": "side"}),
    "moving lambda": (None, False, MOVING),
    "moving durbin": (None, True, {"regimes": "moves", "model": "sdm"}),
    "moving rho": (None, True, {"regimes": "moves", "vary": "rho", "model": "sem"}),
    "moving variance": (None, True, {"regimes": "moves", "vary": "sigma2"}),
    "lambda twoway": (None, False, {"regimes": "side", "vary": "lambda", "effects": "twoway"}),
}
WITH_BLANKS = [name for name, (_, is_blank, _) in CASES.items() if is_blank]
WITHOUT_PERIOD_EFFECTS = [name for name, (*_, options) in CASES.items() if options.get("effects") != "twoway"]


class Case:
    def __init__(self, name):
        bar, is_blank, self.options = CASES[name]
        self.no_y = IN_GAPS & is_blank
        table = TABLE.assign(y=TABLE.y.mask(self.no_y)).sample(frac=1, random_state=0)
        self.result = fit("y ~ x" + (f" | {bar}" if bar else ""), table, **self.options)
        self.factors = OWN_EFFECTS.get(self.options.get("effects", "unit"), []) + ([bar] if bar else [])
        self.model = DensePanel(self.result.params, TABLE, self.options)
        dummies = dummies_of(TABLE, self.factors, TABLE)
        self._map = self.model.effects_map(dummies, self.no_y, np.zeros(len(TABLE), bool))
        self.estimates = self._map @ (self.model.S @ TABLE.y.to_numpy() - self.model.trend)

    def on(self, table):
        """The model of some rows, their trend with its effects, and the covariance of their error."""
        model, fitted = DensePanel(self.result.params, table, self.options), self.model
        loadings = np.column_stack([dummies_of(table, self.factors, TABLE), model.random])
        of_errors, of_effects = loadings @ self._map, loadings @ self._map @ fitted.random - model.random
        error = of_errors @ fitted.variance @ of_errors.T + of_effects @ of_effects.T
        return model, model.trend + loadings @ self.estimates, error

    def assert_predicts(self, table, kind, centre, variance):
        """With no error in the estimates, the half-width is the root of the variance times about 2."""
        fitted = fitted_of(self.result)
        record = replace(fitted.record, covariance=0 * fitted.record.covariance)
        exact = Result(record, fitted.dataset, fitted.design)
        found = exact.predict(table, kind=kind, interval=0.95).sort_index()
        assert_allclose(found.prediction, centre, atol=1e-6)
        multiple = (found.upper - found.prediction) / np.sqrt(variance * self.result.params["sigma2"])
        assert_allclose(multiple, multiple.iloc[0], rtol=1e-5)
        assert 1.96 < multiple.iloc[0] < 2.05


case = cache(Case)


def assert_reduced_and_trend(each, table, given):
    model, trend, error = each.on(table)
    each.assert_predicts(given, "trend", trend, (model.variance + error).diagonal())
    variance = model.spread @ (model.variance + error) @ model.spread.T
    each.assert_predicts(given, "reduced", model.spread @ trend, variance.diagonal())


@pytest.mark.parametrize("name", CASES)
def test_the_fitted_rows_and_a_part_of_them(name):
    assert_reduced_and_trend(case(name), TABLE, None)
    part = TABLE[TABLE.year.isin([2001, 2003])].eval("x = 2 * x")
    assert_reduced_and_trend(case(name), part, part.sample(frac=1, random_state=1))


@pytest.mark.parametrize("name", WITHOUT_PERIOD_EFFECTS)
def test_later_periods(name):
    for table in (FUTURE, FUTURE[FUTURE.year == 2006]):
        assert_reduced_and_trend(case(name), table, table.drop(columns="y"))


@pytest.mark.parametrize("name", WITH_BLANKS)
def test_the_best_prediction_of_blank_outcomes(name):
    each = case(name)
    model, trend, error = each.on(TABLE)
    centre, variance, of_trend = model.best(trend, each.no_y)
    each.assert_predicts(None, "best", centre, variance + (of_trend @ error @ of_trend.T).diagonal())


@pytest.mark.parametrize("name", ["complete", "random", "weights bar gaps"])
def test_the_best_prediction_in_a_later_period(name):
    each, unseen = case(name), FUTURE.index % 7 == 0
    model, trend, error = each.on(FUTURE)
    centre, variance, of_trend = model.best(trend, unseen)
    table = FUTURE.assign(y=FUTURE.y.mask(unseen))
    each.assert_predicts(table, "best", centre, variance + (of_trend @ error @ of_trend.T).diagonal())


@pytest.mark.parametrize(
    "name",
    [
        name
        for name, (*_, options) in CASES.items()
        if "effects" not in options or options["effects"] == "twoway"
    ],
)
def test_fixed_effects_add_up_to_the_dense_ones(name):
    each = case(name)
    effects = each.result.fixed_effects()
    assert list(effects) == each.factors
    total = sum(TABLE[factor].map(values) for factor, values in effects.items())
    assert_allclose(total, each.on(TABLE)[1] - each.model.trend, atol=1e-6)
    assert all(values.iloc[0] == 0 for values in list(effects.values())[1:])


@pytest.mark.parametrize(
    "name", [name for name in CASES if CASES[name][2].get("model") not in ("car", "sma")]
)
def test_residuals_are_the_errors_of_the_completed_data(name):
    each = case(name)
    model, trend, _ = each.on(TABLE)
    y = TABLE.y.to_numpy().copy()
    y[each.no_y] = model.best(trend, each.no_y)[0]
    errors = (model.R @ (model.S @ y - trend))[~each.no_y]
    assert_allclose(each.result.resids.sort_index(), errors, atol=1e-6)
    assert 0 < each.result.pseudo_r2 < 1


@pytest.mark.parametrize("name", CASES)
def test_impacts_are_the_derivatives_of_the_reduced_form(name):
    each = case(name)
    model, regimes = each.model, each.options.get("regimes")
    slopes = model.spread @ (np.diag(model.by_row("x")) + model.by_row("W_x")[:, None] * model.lag)
    units = each.result.unit_impacts("x").sort_index()
    assert_allclose(units.direct, slopes.diagonal(), atol=1e-8)
    assert_allclose(units.direct + units.spill_in, slopes.sum(1), atol=1e-8)
    assert_allclose(units.direct + units.spill_out, slopes.sum(0), atol=1e-8)
    rows = (
        {"x": TABLE.one == 1}
        if regimes is None
        else {f"x|{regimes}={g}": TABLE[regimes] == g for g in (0, 1)}
    )
    for by in ("term", "variable"):
        impacts = each.result.impacts(by=by, hops=40)
        for label, chosen in rows.items():
            expected = slopes.diagonal()[chosen].mean(), slopes.sum(0)[chosen].mean(), 1
            assert_allclose(impacts.loc[label, ["direct", "total", "within_40"]], expected, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_loaded_fit_predicts_the_same(name, tmp_path):
    result = case(name).result
    result.save(tmp_path / "fit.json")
    loaded = sarscore.load(tmp_path / "fit.json")
    assert str(loaded) == str(result)
    assert_allclose(loaded.predict(FUTURE), result.predict(FUTURE), atol=1e-9)


@pytest.mark.parametrize("name", ["changing weights", "moving lambda", "moving variance", "random weights"])
def test_the_module_is_that_of_all_rows_where_periods_differ(name):
    each = case(name)
    module, model = each.result.model, each.model
    lags = lag_over_rows(WEIGHTS, PERIODS)
    if name == "moving lambda":
        masks = [(TABLE.moves == code).to_numpy()[:, None] for code in (0, 1)]
        lags = [lags, *(sarscore.Weights(mask * model.lag, normalize="none") for mask in masks)]
    A = module.A(module.spatial, torch.eye(len(TABLE), dtype=torch.float64), lags).detach().numpy()
    precision = np.linalg.inv(model.variance + model.random @ model.random.T)
    assert_allclose(A.T @ A, model.S.T @ precision @ model.S, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"case_weights": "w"},
        {"model": "car"},
        {"model": "sma"},
        {"effects": "random"},
        {"regimes": "side", "vary": "sigma2"},
    ],
    ids=str,
)
def test_absent_rows_are_predicted_with_vague_means(options):
    result = fit("y ~ x", TABLE[~IN_GAPS], **options)
    filled = TABLE.assign(x=TABLE.x.mask(IN_GAPS, TABLE.x[~IN_GAPS].mean()))
    filled["w"] = TABLE.w.mask(IN_GAPS).groupby(TABLE.id).ffill().groupby(TABLE.id).bfill()
    model = DensePanel(result.params, filled, options)
    dummies = dummies_of(TABLE, [] if "effects" in options else ["id"], TABLE)
    estimates = model.effects_map(dummies, IN_GAPS, IN_GAPS) @ (model.S @ TABLE.y.to_numpy() - model.trend)
    trend = model.trend + np.column_stack([dummies, model.random]) @ estimates
    vague = np.diag(IN_GAPS * trend[~IN_GAPS].var() / result.params["sigma2"])
    index = pd.MultiIndex.from_frame(TABLE[IN_GAPS][["id", "year"]])
    expected = pd.Series(model.best(trend, IN_GAPS, vague)[0], index).sort_index(
        level="year", sort_remaining=False
    )
    found = result.predict(kind="best", interval=0.9)
    assert list(found.index) == list(expected.index)
    assert found.index.names == ["id", "year"]
    assert_allclose(found.prediction, expected, atol=1e-6)


def test_weights_of_one_change_nothing():
    plain, weighted = (
        fit("y ~ x", TABLE, effects="twoway", estimator="2sls", **more)
        for more in ({}, {"case_weights": "one"})
    )
    assert fitted_of(weighted).problem.projection.has_unknowns
    assert weighted.pseudo_r2 == pytest.approx(plain.pseudo_r2)
    pd.testing.assert_series_equal(weighted.resids, plain.resids, atol=1e-8)
    for name, effects in plain.fixed_effects().items():
        pd.testing.assert_series_equal(weighted.fixed_effects()[name], effects, atol=1e-8)


def test_period_effects_with_rows_that_do_not_sum_to_one():
    weights = sarscore.Weights(LINKS, ids=IDS, normalize="spectral")
    result = fit("y ~ x", TABLE, weights, effects="twoway")
    model = DensePanel(result.params, TABLE, {}, weights.to_scipy().toarray())
    dummies = dummies_of(TABLE, ["id", "year"], TABLE)
    effects = dummies @ np.linalg.lstsq(dummies, model.S @ TABLE.y - model.trend, rcond=None)[0]
    assert_allclose(result.predict(), model.spread @ (model.trend + effects), atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"dynamic": True}])
@pytest.mark.parametrize("bar", ["id", "state"])
def test_a_redundant_factor_changes_nothing_and_keeps_its_key(bar, options):
    plain, repeated = fit("y ~ x", TABLE, **options), fit(f"y ~ x | {bar}", TABLE, **options)
    effects = repeated.fixed_effects()
    assert list(effects) == list(dict.fromkeys(["id", bar]))
    assert_allclose(effects["id"][IDS], plain.fixed_effects()["id"][IDS])
    assert sorted(effects[bar].index) == sorted(set(TABLE[bar]))
    assert options or effects[bar].index.is_monotonic_increasing
    assert bar == "id" or (effects[bar] == 0).all()
    future = FUTURE.drop(columns="y")
    assert_allclose(repeated.predict(future, interval=0.9), plain.predict(future, interval=0.9))


@pytest.mark.parametrize(
    ("formula", "effects"), [("y ~ x", "twoway"), ("y ~ x", "time"), ("y ~ x | year", "unit")]
)
@pytest.mark.parametrize("table", [TABLE, TABLE[~IN_GAPS]], ids=["complete", "gaps"])
def test_a_later_period_takes_the_last_fitted_effect(formula, effects, table):
    result, later = fit(formula, table, effects=effects), FUTURE[FUTURE.year == 2006]
    with pytest.warns(SarscoreWarning, match="take that of the last fitted one"):
        found = result.predict(later)
    assert_allclose(found, result.predict(later.assign(year=2004)))
    with pytest.raises(SarscoreError, match="no interval"):
        result.predict(later, interval=0.9)


def test_a_unit_with_no_outcome_has_a_wider_interval_later():
    result = fit("y ~ x", TABLE.assign(y=TABLE.y.mask(TABLE.id == IDS[12])))
    with pytest.warns(SarscoreWarning, match="effects of 2 rows, and the predictions take the average"):
        found = result.predict(FUTURE, kind="trend", interval=0.9)
    widths = found.upper - found.lower
    assert widths[FUTURE.id == IDS[12]].min() > 1.4 * widths[FUTURE.id != IDS[12]].median()
    with pytest.warns(SarscoreWarning, match="effects of 5 rows.*intervals leave out"):
        result.predict(interval=0.9)


@pytest.mark.parametrize("effects", ["unit", "random"])
def test_a_changing_network_predicts_later_periods_under_given_weights(effects):
    by_year = dict.fromkeys(range(2000, 2000 + PERIODS), WEIGHTS)
    stacked = fit("y ~ x", TABLE[~IN_GAPS], by_year, missing="marginalize", effects=effects)
    same = fit("y ~ x", TABLE[~IN_GAPS], effects=effects)
    assert_allclose(stacked.predict(FUTURE, WEIGHTS), same.predict(FUTURE), atol=1e-5)
    assert_allclose(stacked.predict(interval=0.9), same.predict(interval=0.9), atol=1e-4)
    assert_allclose(
        stacked.predict(FUTURE, WEIGHTS, interval=0.9), same.predict(FUTURE, interval=0.9), atol=1e-4
    )
    with pytest.raises(SarscoreError, match="has none for 2005, 2006. Pass it as weights="):
        stacked.predict(FUTURE)
    with pytest.raises(SarscoreError, match="one network for all its periods"):
        stacked.predict(FUTURE, {2005: WEIGHTS, 2006: WEIGHTS})


@pytest.mark.parametrize("name", ["complete", "random"])
def test_other_weights_find_each_units_effect_by_id(name):
    result, order = case(name).result, np.random.default_rng(0).permutation(UNITS)
    shuffled = sarscore.Weights(LINKS[np.ix_(order, order)], ids=np.array(IDS)[order])
    assert_allclose(result.predict(FUTURE, shuffled, interval=0.9), result.predict(FUTURE, interval=0.9))
    renamed = sarscore.Weights(LINKS, ids=["new", *IDS[1:]])
    with pytest.raises(
        SarscoreError, match=r"1 level that the fit did not see \('new'\)|weights have others"
    ):
        result.predict(FUTURE.replace({IDS[0]: "new"}), renamed, interval=0.9)


def test_a_unit_of_unknown_regime_has_its_share_of_each():
    table = TABLE[TABLE.year == 2000].reset_index(drop=True)
    blank = table.assign(side=table.side.mask(table.index == 7))
    result = sarscore.fit(
        "y ~ x", blank, WEIGHTS, id="id", regimes="side", model="sdm", missing="marginalize"
    )
    shares = blank.side.value_counts(normalize=True)
    models = {
        side: DensePanel(
            result.params, blank.fillna({"side": side}).astype({"side": int}), {"regimes": "side"}
        )
        for side in (0, 1)
    }
    assert_allclose(result.predict(kind="trend"), sum(shares[side] * models[side].trend for side in (0, 1)))
    own, lagged = (sum(shares[side] * models[side].by_row(name) for side in (0, 1)) for name in ("x", "W_x"))
    slopes = models[0].spread @ (np.diag(own) + lagged[:, None] * W)
    assert_allclose(result.unit_impacts("x").direct, slopes.diagonal())


def test_arrays_predict_absent_and_blank_rows():
    table = TABLE[~IN_GAPS]
    options = {"id": table.id.to_numpy(), "time": table.year.to_numpy(), "missing": "marginalize"}
    result = sarscore.fit_arrays(table.y.to_numpy(), table[["x"]].to_numpy(), WEIGHTS, **options)
    same, y = fit("y ~ x", table), table.y.mask(table.index == 50)
    assert result.predict(kind="best").index.names == ["unit", "period"]
    assert_allclose(result.predict(kind="best"), same.predict(kind="best"))
    assert_allclose(result.predict(kind="best", y=y.to_numpy()), same.predict(table.assign(y=y), kind="best"))


@settings(max_examples=6)
@given(
    st.sets(st.integers(0, len(TABLE) - 1), min_size=1, max_size=4),
    st.integers(0, 99),
    st.sampled_from(["unit", "random"]),
)
def test_a_blank_row_is_an_absent_one_in_any_order(gaps, seed, effects):
    options = {"effects": effects, "case_weights": "size", "estimator": "qmle"}
    lost = TABLE.index.isin(gaps)
    absent = fit("y ~ x", TABLE[~lost], **options)
    blank = fit(
        "y ~ x",
        TABLE.assign(x=TABLE.x.mask(lost), y=TABLE.y.mask(lost)).sample(frac=1, random_state=seed),
        **options,
    )
    assert_allclose(blank.resids.sort_index(), absent.resids, atol=1e-6)
    assert_allclose(blank.predict().loc[TABLE.index[~lost]], absent.predict(), atol=1e-6)
    keys = pd.MultiIndex.from_frame(TABLE[lost][["id", "year"]])
    assert_allclose(blank.predict(kind="best").sort_index(), absent.predict(kind="best")[keys], atol=1e-6)
    later = blank.predict(FUTURE.sample(frac=1, random_state=seed), interval=0.9)
    assert_allclose(later.sort_index(), absent.predict(FUTURE, interval=0.9), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gaps", "options"),
    [([], {}), (GAPS, {}), (GAPS, {"effects": "random"})],
    ids=["complete", "gaps", "random"],
)
def test_intervals_cover_later_periods(gaps, options):
    """5,000 outcomes in 100 draws."""
    covered = []
    for seed in range(100):
        table, future = simulated(seed)
        found = fit("y ~ x + g", table.drop(gaps), **options).predict(future.drop(columns="y"), interval=0.95)
        covered.append(future.y.between(found.lower, found.upper).mean())
    assert 0.938 < np.mean(covered) < 0.962
