import numpy as np
import pandas as pd
import panels
import pytest
import spreg
from libpysal.weights import full2W

import sarscore
from sarscore import SarscoreError

pytestmark = pytest.mark.filterwarnings("ignore")

TABLE, WEIGHTS, FORMULA, _ = sarscore.load_example("columbus")
TABLE = TABLE.set_index("id").loc[WEIGHTS.ids].rename_axis("id").reset_index()
TABLE["side"] = np.where(TABLE.index < 24, "north", "south")
W, SOUTH = WEIGHTS.to_scipy().toarray(), (TABLE.side == "south").to_numpy()
Y, X = TABLE[["CRIME"]].to_numpy(), TABLE[["INC", "HOVAL"]].to_numpy()
ML = {"estimator": "qmle", "cov": "gaussian"}
TERMS = [f"{term}|side={side}" for side in ("north", "south") for term in ("Intercept", "INC", "HOVAL")]


def fit(table=TABLE, weights=WEIGHTS, **options):
    return sarscore.fit(FORMULA, table, weights, id="id", **{"regimes": "side"} | options)


def row_normalised(matrix):
    peer = full2W(matrix)
    peer.transform = "r"
    return peer


def test_matches_spreg():
    peer, result = spreg.ML_Lag_Regimes(Y, X, list(TABLE.side), w=row_normalised(W)), fit(**ML)
    np.testing.assert_allclose(result.params[[*TERMS, "lambda"]], peer.betas[:, 0], 1e-5)
    np.testing.assert_allclose(result.std_errors[[*TERMS, "lambda"]], peer.std_err, 1e-5)
    tests = result.diagnostics().statistic
    assert tests["chow"] == pytest.approx(peer.chow.joint[0], 1e-5)
    np.testing.assert_allclose(
        tests[["chow_Intercept", "chow_INC", "chow_HOVAL"]], peer.chow.regi[:, 0], 1e-4
    )


def test_everything_by_regime_matches_spregs_separate_fits():
    """spreg cuts the links between regimes when each has its own λ."""
    peer = spreg.ML_Lag_Regimes(Y, X, list(TABLE.side), w=row_normalised(W), regime_lag_sep=True, cores=False)
    cut = sarscore.Weights((W > 0) * np.equal.outer(SOUTH, SOUTH), ids=WEIGHTS.ids)
    result = fit(weights=cut, vary=["coefficients", "lambda", "sigma2"], **ML)
    names = [*TERMS[:3], "lambda|side=north", *TERMS[3:], "lambda|side=south"]
    errors = np.sqrt(peer.vm.diagonal())
    assert (np.abs(result.params[names] - peer.betas[:, 0]) < 1e-3 * errors).all()
    np.testing.assert_allclose(result.std_errors[names], errors, 1e-4)
    north, south = (np.ravel(peer.multi[side].sig2)[0] for side in ("north", "south"))
    np.testing.assert_allclose(
        result.params[["sigma2", "variance_ratio|side=south"]], [north, south / north], 1e-4
    )


def dense_model(values):
    """S, the errors' covariance and X, when λ, ρ and σ² vary but β does not."""
    S, R = (
        np.eye(49) - np.where(SOUTH, second, first)[:, None] * W
        for first, second in (values[:2], values[2:4])
    )
    inverse = np.linalg.inv(R)
    return S, inverse * np.where(SOUTH, values[4], 1) @ inverse.T, np.column_stack([np.ones(49), X])


def test_spatial_parameters_and_variances_by_regime():
    result = fit(model="sac", vary=["lambda", "rho", "sigma2"], **ML)

    def loglik(theta):
        S, covariance, design = dense_model(theta)
        return panels.gls(S, covariance, Y[:, 0], design)[0]

    theta = result.params.to_numpy()[:5]
    panels.curvature_errors(loglik, theta, 1e-3)
    assert result.loglik == pytest.approx(loglik(theta))
    assert {"chow_lambda", "chow_rho", "chow_sigma2"} <= set(result.diagnostics().index)
    assert sarscore.lr_test(result, fit(model="sac", regimes=None, **ML)).df == 3


def test_score_matching_with_variances_by_regime():
    shocks = np.random.default_rng(0).normal(size=49) * np.where(SOUTH, 2, 1)
    y = np.linalg.solve(np.eye(49) - 0.3 * W, X[:, 0] + shocks)
    result = fit(TABLE.assign(CRIME=y), vary="sigma2", estimator="qsm")

    def loss(values):
        S, covariance, design = dense_model([values[0], values[0], 0, 0, values[1]])
        precision = np.linalg.inv(covariance) / values[-1]
        score = S.T @ precision @ (S @ y - design @ values[2:-1])
        return score @ score / 2 - np.trace(S.T @ precision @ S)

    values = result.params.to_numpy()
    assert result.loss == pytest.approx(loss(values))
    slopes, curvature = panels.slopes_and_curvature(loss, values, 1e-4 * np.abs(values))
    assert (np.abs(np.linalg.solve(curvature, slopes)) < 1e-3 * result.std_errors).all()


@pytest.mark.parametrize(("model", "vary"), [("sar", None), ("sdm", ["INC", "lambda", "sigma2"])])
def test_impacts_are_changes_in_the_predictions(model, vary, tmp_path):
    fit(model=model, vary=vary, **ML).save(tmp_path / "fit.json")
    result = sarscore.load(tmp_path / "fit.json")
    impacts = result.impacts(hops=40)

    def by_row(name):
        sides = (
            result.params.get(f"{name}|side={side}", result.params.get(name, 0))
            for side in ("south", "north")
        )
        return np.where(SOUTH, *sides)[:, None]

    changes = np.linalg.solve(
        np.eye(49) - by_row("lambda") * W, by_row("INC") * np.eye(49) + by_row("W_INC") * W
    )
    moved = result.predict(TABLE.assign(INC=TABLE.INC + TABLE.HOVAL)) - result.predict()
    np.testing.assert_allclose(moved, changes @ TABLE.HOVAL, 1e-6)
    for side, chosen in (("north", ~SOUTH), ("south", SOUTH)):
        expected = changes.diagonal()[chosen].mean(), changes.sum(0)[chosen].mean(), 1
        np.testing.assert_allclose(
            impacts.loc[f"INC|side={side}", ["direct", "total", "within_40"]], expected, 1e-6
        )
    np.testing.assert_allclose(result.unit_impacts("INC").direct, changes.diagonal(), 1e-6)
    np.testing.assert_allclose(result.impacts(by="variable").total, impacts.total, 1e-6)


def test_arrays_and_endogenous_regressors():
    design = np.column_stack([np.ones(49), X])
    result = sarscore.fit_arrays(Y[:, 0], design, WEIGHTS, regimes=TABLE.side.to_numpy())
    np.testing.assert_allclose(result.params, fit().params)
    np.testing.assert_allclose(result.predict(design), fit().predict())
    table = TABLE.assign(z=W @ W @ W @ TABLE.HOVAL + TABLE.HOVAL)
    instrumented = fit(table, estimator="2sls", endog="HOVAL", instruments="z")
    split = {
        f"{name}{k}": table[name] * side
        for name in ("INC", "HOVAL", "z")
        for k, side in enumerate((~SOUTH, SOUTH))
    }
    by_hand = sarscore.fit(
        "CRIME ~ 0 + side + INC0 + INC1 + HOVAL0 + HOVAL1",
        table.assign(**split),
        WEIGHTS,
        id="id",
        estimator="2sls",
        endog="HOVAL0 + HOVAL1",
        instruments="z0 + z1",
    )
    np.testing.assert_allclose(instrumented.params, by_hand.params, 1e-8)


def test_regimes_in_a_panel():
    _, weights = panels.lattice(5)
    rng = np.random.default_rng(0)
    table = panels.long_table(y=rng.normal(size=(25, 6)), x=rng.normal(size=(25, 6)))
    table = table.assign(late=(table.year > 2002) * 1, half=table.unit % 2)

    def panel_fit(formula="y ~ x", **options):
        return sarscore.fit(formula, table, weights, id="unit", time="year", **options)

    np.testing.assert_allclose(
        panel_fit(regimes="late").params, panel_fit("y ~ late + I(x*(1-late)) + I(x*late)").params
    )
    assert list(panel_fit(regimes="half").params.index) == ["lambda", "x|half=0", "x|half=1", "sigma2"]
    assert list(panel_fit(regimes="late", effects="twoway").params.index[1:3]) == ["x|late=0", "x|late=1"]
    assert panel_fit(regimes="half", vary=["lambda", "sigma2"]).predict().notna().all()
    assert list(panel_fit(regimes="late", vary="lambda").params.index[:2]) == [
        "lambda|late=0",
        "lambda|late=1",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regimes": None, "vary": "INC"}, "regimes="),
        ({"vary": "rho"}, "has no rho"),
        ({"vary": "income"}, "not a term"),
        ({"vary": "sigma2", "model": "sma"}, "serves the models"),
        ({"table": TABLE.assign(side=1)}, "from 2 to 100"),
        ({"table": TABLE.assign(side=TABLE.index < 3)}, "3 rows for 3 coefficients"),
        ({"table": TABLE.assign(INC=TABLE.INC * SOUTH)}, "zero in every row"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(SarscoreError, match=message):
        fit(**options)


def test_an_unseen_regime_is_not_predicted():
    with pytest.raises(SarscoreError, match="did not see"):
        fit().predict(TABLE.assign(side=pd.Series(["east"] * 49)))
