"""Missing values, absorbed effects and unbalanced panels as a user meets them, on real data."""

import json
import warnings

import dense
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from dense_projection import Case
from reference import SHARED

import sarscore
from sarscore import SarscoreError, SarscoreWarning

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
TERMS = "log(CMEDV) ~ CRIM + log(LSTAT)"


@pytest.fixture(scope="module")
def boston():
    table, weights, _, _ = sarscore.load_example("boston")
    table = table.assign(band=table["RAD"].map("band {}".format), tax=table["TAX"] // 100)
    return table.sample(frac=1, random_state=0), weights


@pytest.fixture(scope="module")
def absorbed(boston):
    return sarscore.fit(f"{TERMS} | band + ZN", *boston, id="id", estimator="2sls")


def peer(key):
    if not (SHARED / "peers").is_dir():
        pytest.skip("../shared/data/peers is missing")
    case = json.loads((SHARED / "peers" / "reference.json").read_text())["cases"][key]
    terms, _, factor = case["formula"].rpartition(" + C(")
    files = [SHARED / "peers" / case["data"] / name for name in ("nodes.csv", "edges.csv")]
    return case, f"{terms} | {factor[:-1]}", files


@pytest.mark.parametrize("data", ["boston", "elect80"])
def test_two_stage_least_squares_matches_spreg_with_dummies(data):
    """spreg divides by n, and we by n less the number of effects."""
    case, formula, files = peer(f"h.{data}.tsls_dummies_not_lagged")
    result = sarscore.fit(formula, *files, id="id", estimator="2sls")
    [(factor, effects)], names = result.fixed_effects().items(), result.params.index[:-1]
    np.testing.assert_allclose(result.params[names], [case["params"][name] for name in names], rtol=1e-7)
    theirs = np.array([case["std_errors"][name] for name in names])
    np.testing.assert_allclose(
        result.std_errors[names], theirs / np.sqrt(1 - len(effects) / result.nobs), rtol=1e-6
    )
    dummies = [
        case["params"].get(f"C({factor})[T.{level:.0f}]", 0.0) for level in effects.index.astype(float)
    ]
    np.testing.assert_allclose(effects, case["params"]["Intercept"] + np.array(dummies), atol=1e-7)


def test_least_squares_effects_and_predictions_are_those_of_the_dummies(boston):
    table, weights = boston
    ours = sarscore.fit(f"{TERMS} | band + CHAS", table, weights, id="id", estimator="ols")
    theirs = sarscore.fit(f"{TERMS} + band + C(CHAS)", table, weights, id="id", estimator="ols")
    for part in ("params", "std_errors"):
        np.testing.assert_allclose(getattr(ours, part)[:2], getattr(theirs, part)[["CRIM", "log(LSTAT)"]])
    effects, changed = ours.fixed_effects(), table.assign(CRIM=0.0, band="band 4")
    np.testing.assert_allclose(effects["CHAS"], [0, theirs.params["C(CHAS)[T.1]"]], atol=1e-9)
    assert effects["band"]["band 1"] == pytest.approx(theirs.params["Intercept"])
    pd.testing.assert_series_equal(ours.resids, theirs.resids, atol=1e-8)
    pd.testing.assert_series_equal(ours.predict(changed), theirs.predict(changed), atol=1e-8)


def test_impacts_and_the_reduced_form_include_the_effects(boston, absorbed):
    table, weights = boston
    table, params, effects = table.sort_values("id"), absorbed.params, absorbed.fixed_effects()
    multiplier = np.linalg.inv(np.eye(506) - params["lambda"] * weights.to_scipy().toarray())
    trend = params["CRIM"] * table.CRIM + params["log(LSTAT)"] * np.log(table.LSTAT)
    trend += table.band.map(effects["band"]) + table.ZN.map(effects["ZN"])
    np.testing.assert_allclose(absorbed.predict()[table.index], multiplier @ trend)
    assert absorbed.impacts().direct["CRIM"] == pytest.approx(params["CRIM"] * multiplier.trace() / 506)
    with pytest.raises(SarscoreError, match="band has 1 level that the fit did not see"):
        absorbed.predict(table.assign(band="band 9"))


@pytest.mark.parametrize("model", ["sar", "sem"])
def test_best_fills_in_the_conditional_mean(columbus, model):
    table, W = columbus.table.copy(), columbus.weights.to_scipy().toarray()
    hidden = np.arange(49) % 6 == 0
    table.loc[hidden, "CRIME"] = np.nan
    options = {"id": "id", "model": model, "missing": "marginalize"}
    result = sarscore.fit(columbus.formula, table[::-1], columbus.weights, **options)
    inverse = np.linalg.inv(np.eye(49) - result.params.iloc[0] * W)
    mean = np.column_stack([np.ones(49), table.INC, table.HOVAL]) @ result.params.iloc[1:4]
    mean, V = inverse @ mean if model == "sar" else mean, inverse @ inverse.T
    gain = V[np.ix_(hidden, ~hidden)] @ np.linalg.inv(V[np.ix_(~hidden, ~hidden)])
    best = result.predict(kind="best").sort_index()
    np.testing.assert_allclose(best, mean[hidden] + gain @ (table.CRIME - mean)[~hidden])
    assert list(best.index) == list(table.index[hidden])
    assert (result.nobs, len(result.resids)) == (40, 40)


def test_a_sampled_network_is_filled_in_by_id(columbus):
    table, W = columbus.table, columbus.weights.to_scipy().toarray()
    hidden = np.arange(49) % 10 == 0
    result = sarscore.fit(columbus.formula, table[~hidden], columbus.weights, id="id", missing="marginalize")
    blanked = table.where(np.broadcast_to(~hidden[:, None], table.shape)).assign(id=table.id)
    same = sarscore.fit(columbus.formula, blanked, columbus.weights, id="id", missing="marginalize")
    np.testing.assert_allclose(result.params, same.params, rtol=1e-7)

    # An unknown mean has the others' average, and their variance joins its error's.
    trend = (np.column_stack([np.ones(49), table.INC, table.HOVAL]) @ result.params.iloc[1:4])[~hidden]
    inverse, means = np.linalg.inv(np.eye(49) - result.params["lambda"] * W), np.full(49, trend.mean())
    means[~hidden] = trend
    mean, V = inverse @ means, inverse * (result.params["sigma2"] + hidden * trend.var()) @ inverse.T
    gain = V[np.ix_(hidden, ~hidden)] @ np.linalg.inv(V[np.ix_(~hidden, ~hidden)])
    best = result.predict(kind="best")
    np.testing.assert_allclose(best, mean[hidden] + gain @ (table.CRIME - mean)[~hidden])
    assert (best.index.name, list(best.index)) == ("id", list(table.id[hidden]))


def test_blanking_real_outcomes_moves_lambda_far_less_than_dropping_them():
    table, weights, formula, id = sarscore.load_example("elect80")
    whole = sarscore.fit(formula, table, weights, id=id, estimator="qmle", cov=None).params["lambda"]
    table.loc[np.random.default_rng(0).random(len(table)) < 0.5, "pc_turnout"] = np.nan
    kept, dropped = (
        sarscore.fit(formula, table, weights, id=id, estimator="qmle", missing=rule, cov=None).params[
            "lambda"
        ]
        for rule in ("marginalize", "drop")
    )
    assert abs(kept - whole) < (whole - dropped) / 3


def test_it_saves_and_loads(boston, tmp_path):
    table, weights = boston
    table = table.assign(CMEDV=table.CMEDV.mask(table.id % 7 == 0))[table.id % 50 > 0]
    result = sarscore.fit(f"{TERMS} | band", table, weights, id="id", missing="marginalize", traces="probes")
    result.save(tmp_path / "fit.json")
    loaded = sarscore.load(tmp_path / "fit.json")
    assert str(loaded) == str(result) and "band" in str(loaded)
    pd.testing.assert_series_equal(
        loaded.fixed_effects()["band"], result.fixed_effects()["band"], check_index_type=False
    )
    pd.testing.assert_series_equal(loaded.predict(kind="best"), result.predict(kind="best"))
    pd.testing.assert_frame_equal(loaded.diagnostics(), result.diagnostics())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (f"{TERMS} + RAD | band", {}, "Nothing of RAD is left once the effects of band"),
        (f"{TERMS} + I(CRIM + RAD) | band", {}, "collinear with 'CRIM' once the effects of band"),
        (f"{TERMS} | id", {}, "Too little is left"),
        (f"{TERMS} | band", {"model": "mess"}, "Use one of the models sar"),
    ],
)
def test_what_cannot_be_estimated_is_named(boston, formula, options, message):
    with pytest.raises(SarscoreError, match=message):
        sarscore.fit(formula, *boston, id="id", **options)


def test_equal_complete_groups_cannot_tell_lambda_from_their_effects(columbus):
    table = columbus.table.assign(ward=np.arange(49) // 7)
    with pytest.raises(SarscoreError, match="everyone in a group links to everyone else"):
        sarscore.fit(
            "CRIME ~ INC | ward", table, sarscore.Weights.from_groups(table, "ward", id="id"), id="id"
        )


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ("TAX", r"TAX has \d+ levels with a single row"),
        ("tax + TAX", "TAX is nested in tax"),
        ("left + right", "left and right fall into 2 sets"),
    ],
)
def test_singletons_and_disconnected_factors_are_named(boston, factors, message):
    table, weights = boston
    half = 10 * (table.id > 250)
    table = table.assign(left=half + table.id % 3, right=half + table.id % 4)
    with pytest.warns(SarscoreWarning, match=message):
        assert sarscore.fit(f"{TERMS} | {factors}", table, weights, id="id", estimator="2sls").converged


def test_many_dummies_point_to_the_bar_and_a_few_do_not(boston):
    with pytest.warns(SarscoreWarning, match=r"65 dummies .* move C\(TAX\) behind a bar"):
        sarscore.fit(f"{TERMS} + C(TAX)", *boston, id="id", cov=None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        sarscore.fit(f"{TERMS} + C(id % 12)", *boston, id="id", cov=None)


def panel(periods=4, n=40):
    """A simulated panel, period by period."""
    rng, W = np.random.default_rng(3), dense.network(n, 3, 7)
    own, x = rng.normal(size=(n, 1)), rng.normal(size=(n, periods))
    y = dense.solve(W, 0.4, own + x + np.arange(periods) / 4 + rng.normal(size=x.shape))
    cells = np.arange(n * periods)
    return pd.DataFrame({"unit": cells % n, "year": cells // n, "x": x.T.ravel(), "y": y.T.ravel()}), W


@pytest.mark.parametrize("effects", ["unit", "twoway"])
@pytest.mark.parametrize("reading", ["marginalize", "drop", "weights by period"])
def test_an_unbalanced_panel_is_the_dense_stack(reading, effects):
    table, W = panel()
    absent, blocks = np.random.default_rng(0).random(len(table)) < 0.08, [W] * 4
    weights, rows = sarscore.Weights(W, ids=range(40)), table.copy()
    if reading == "weights by period":
        blocks, absent = [dense.network(40, seed, 7) for seed in range(4)], np.zeros(160, bool)
        weights = {year: sarscore.Weights(block, ids=range(40)) for year, block in enumerate(blocks)}
    stack = scipy.linalg.block_diag(*blocks)
    if reading == "drop":
        stack, rows = stack[np.ix_(~absent, ~absent)], table[~absent]
        stack /= np.maximum(stack.sum(1, keepdims=True), 1e-300)
    else:
        rows.loc[absent, ["x", "y"]] = np.nan
    factors = [rows.unit.to_numpy(), rows.year.to_numpy()][: 1 + (effects == "twoway")]
    case = Case(dense.families(stack, stack, None)["sar"], rows.y.to_numpy(), rows[["x"]].to_numpy(), factors)
    options = {"effects": effects, "missing": "marginalize" if reading == "marginalize" else "drop"}
    result = sarscore.fit("y ~ x", table[~absent][::-1], weights, id="unit", time="year", **options)
    np.testing.assert_allclose(result.params, case.qmle([0.5]), atol=1e-6)
    assert result.nobs == (~absent).sum() == len(result.predict()) and result.impacts().total_se["x"] > 0


def test_a_balanced_panel_s_effects_are_those_of_the_bar():
    table, W = panel()
    options = {"id": "unit", "time": "year", "estimator": "2sls"}
    weights = sarscore.Weights(W, ids=range(40))
    result = sarscore.fit("y ~ x", table, weights, effects="twoway", **options)
    lagged = np.concatenate([W @ table.y[table.year == year] for year in range(4)])
    left = table.y - result.params["lambda"] * lagged - result.params["x"] * table.x
    effects = result.fixed_effects()
    np.testing.assert_allclose(
        left - table.unit.map(effects["unit"]) - table.year.map(effects["year"]), result.resids
    )
    one_way = sarscore.fit("y ~ x", table, weights, **options)
    barred = sarscore.fit("y ~ x | unit", table, weights, **options)
    np.testing.assert_allclose(barred.params, one_way.params, rtol=1e-7)
    np.testing.assert_allclose(barred.fixed_effects()["unit"], one_way.fixed_effects()["unit"], atol=1e-7)


def test_units_that_lose_their_neighbours_are_flagged_when_they_decide_lambda():
    table, W = panel(periods=8)
    ring = sarscore.Weights(np.roll(np.eye(40), 1, 0) + np.roll(np.eye(40), -1, 0), ids=range(40))
    table = table.assign(y=table.y + 100).sample(frac=0.8, random_state=0)

    def fit(formula, **options):
        return sarscore.fit(formula, table, ring, id="unit", time="year", missing="drop", cov=None, **options)

    assert any("λ rests mostly on" in text for text in fit("y ~ x").warnings)
    for mended in (fit("center(y) ~ x"), fit("y ~ x", isolates="drop")):
        assert not any("rests mostly" in text for text in mended.warnings)
