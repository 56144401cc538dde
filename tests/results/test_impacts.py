import dense
import numpy as np
import pandas as pd
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import sarscore
from sarscore import SarscoreError, SarscoreWarning
from sarscore.formula.design import Design
from sarscore.formula.slopes import slopes_of

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")

N = 40
EFFECTS = ["direct", "indirect", "total"]
W, M = dense.network(N, 1), dense.network(N, 2)


def simulated(n=N, W=W, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(1, 4, n), "z": rng.normal(size=n), "d": rng.integers(2, size=n)})
    table = table.assign(g=np.resize(list("abc"), n), year=np.resize([1990, 1990, 2000, 2010], n))
    return table.assign(y=dense.solve(W, 0.4, table.x**2 + table.x * table.z + table.d + rng.normal(size=n)))


TABLE = simulated()


def responses(result, table, variable, high, low):
    """Column j is the change in every prediction when row j alone has the value `high` in place of `low`."""

    def predicted(row, values):
        return result.predict(table.assign(**{variable: table[variable].mask(table.index == row, values)}))

    return np.column_stack([predicted(row, high) - predicted(row, low) for row in table.index])


def derivatives(result, table, variable, step=1e-4):
    return responses(result, table, variable, table[variable] + step, table[variable] - step) / (2 * step)


def averages(matrix):
    return np.array([matrix.trace(), matrix.sum() - matrix.trace(), matrix.sum()]) / len(matrix)


@pytest.mark.parametrize(
    ("formula", "weights", "options"),
    [
        ("y ~ x + I(x**2) + log(x):z + z", W, {}),
        ("y ~ poly(x, 2) + log(x):g", [W, M], {"model": "sdm", "durbin": "poly(x, 2)", "estimator": "qmle"}),
        ("y ~ cr(x, df=3, constraints='center') + z", W, {"model": "sac", "estimator": "qmle"}),
        ("y ~ scale(x) * z | g", W, {"model": "sdem"}),
        ("y ~ exp(x / 4) + x:z", W, {"model": "mess"}),
        ("y ~ z + x", W, {"estimator": "2sls", "endog": "I(x**2)", "instruments": "sqrt(x)"}),
    ],
)
def test_impacts_are_finite_differences_of_predict(formula, weights, options):
    result = sarscore.fit(formula, TABLE, weights, **options)
    matrix = derivatives(result, TABLE, "x")
    np.testing.assert_allclose(result.impacts(by="variable").loc["x", EFFECTS], averages(matrix), atol=1e-6)
    own = matrix.diagonal()
    expected = np.column_stack([own, matrix.sum(1) - own, matrix.sum(0) - own])
    np.testing.assert_allclose(result.unit_impacts("x").iloc[:, :3], expected, atol=1e-6)


def test_a_category_is_set_against_its_base():
    formula = "y ~ x * C(g, contr.treatment('b')) + C(year) + d * z"
    result = sarscore.fit(formula, TABLE, W, model="sdm", durbin="x + C(year) + d", estimator="qmle")
    impacts = result.impacts(by="variable")
    labels = ["x", "g[a vs b]", "g[c vs b]", "year[2000 vs 1990]", "year[2010 vs 1990]", "d", "z"]
    assert list(impacts.index) == labels
    for label, change in {"g[c vs b]": ("g", "c", "b"), "d": ("d", 1, 0)}.items():
        np.testing.assert_allclose(impacts.loc[label, EFFECTS], averages(responses(result, TABLE, *change)))
    np.testing.assert_allclose(impacts.loc["year[2010 vs 1990]"], result.impacts().loc["C(year)[T.2010]"])
    with pytest.raises(SarscoreError, match=r"one of its levels, such as 'g\[a vs b\]'"):
        result.unit_impacts("g")


def test_a_panel_averages_over_units_and_periods():
    small = dense.network(10, 3, degree=3)
    table = simulated(30, np.kron(small, np.eye(3))).assign(id=np.arange(30) // 3, t=np.arange(30) % 3)
    table = table.sample(frac=1, random_state=0)
    weights = sarscore.Weights(small, ids=range(10))
    result = sarscore.fit("y ~ x + I(x**2)", table, weights, id="id", time="t", model="sdm", estimator="qmle")
    matrix = derivatives(result, table, "x")
    np.testing.assert_allclose(result.impacts(by="variable").loc["x", EFFECTS], averages(matrix), atol=1e-6)
    np.testing.assert_allclose(
        result.unit_impacts("x")["spill_out"], matrix.sum(0) - matrix.diagonal(), atol=1e-6
    )


def test_errors_follow_the_dense_delta_method():
    result = sarscore.fit("y ~ x + I(x**2)", TABLE, W, model="sdm", estimator="qmle")

    def effects(values):
        lam, _, b1, b2, g1, g2, _ = values
        x = TABLE.x.to_numpy()
        matrix = np.linalg.solve(np.eye(N) - lam * W, np.diag(b1 + 2 * b2 * x) + W * (g1 + 2 * g2 * x))
        own = matrix.diagonal()
        return np.r_[averages(matrix), own, matrix.sum(1) - own, matrix.sum(0) - own]

    values = result.params.to_numpy()
    gradient = np.array([effects(values + step) - effects(values - step) for step in 1e-6 * np.eye(7)]) / 2e-6
    expected = np.sqrt(np.einsum("ai,ab,bi->i", gradient, result.cov, gradient))
    found = result.impacts(by="variable").loc["x", [f"{effect}_se" for effect in EFFECTS]]
    np.testing.assert_allclose(
        np.r_[found, result.unit_impacts("x").iloc[:, 3:].T.stack()], expected, 1e-5, 1e-8
    )


def test_probes_agree_with_exact_diagonals():
    lattice = dense.lattice(28)
    table = simulated(784, lattice)
    exact, probed = (
        sarscore.fit("y ~ x + I(x**2) + z", table, lattice, model="sdm", estimator="2sls", traces=traces)
        for traces in ("exact", "auto")
    )
    impacts, units = probed.impacts(by="variable"), probed.unit_impacts("x")
    np.testing.assert_allclose(impacts.iloc[:, :4], exact.impacts(by="variable").iloc[:, :4], 0.005)
    np.testing.assert_allclose(units["direct"], exact.unit_impacts("x")["direct"], 0.005)
    np.testing.assert_allclose(impacts.loc["z"], probed.impacts().loc["z"])
    assert probed.unit_impacts("z")["direct"].mean() == pytest.approx(impacts.loc["z", "direct"])


@pytest.mark.parametrize("model", ["sar", "sdm", "sem", "mess"])
def test_hops_are_the_powers_of_the_weights(model):
    result = sarscore.fit("y ~ x + z", TABLE, W, model=model, estimator="qmle")
    params = result.params
    lam, alpha, gamma = (params.get(name, 0.0) for name in ("lambda", "alpha", "W_x"))
    walks = np.array([np.linalg.matrix_power(W, k).sum() for k in range(80)])
    powers = (
        (-alpha) ** np.arange(80) / scipy.special.factorial(np.arange(80)) if alpha else lam ** np.arange(80)
    )
    arrived = np.cumsum(np.convolve(powers, [params["x"], gamma])[:80] * walks)
    shares = result.impacts(hops=3).loc["x", [f"within_{k}" for k in range(4)]]
    np.testing.assert_allclose(shares, arrived[:4] / arrived[-1], 1e-6)


def test_a_loaded_result_has_the_same_impacts(tmp_path):
    result = sarscore.fit("y ~ bs(x, df=4) + g * z", TABLE, W)
    result.save(tmp_path / "fit.json")
    loaded = sarscore.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.impacts(by="variable"), result.impacts(by="variable"))


def test_units_with_unknown_regressors_take_the_mean_slope():
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index < 4))
    result = sarscore.fit("y ~ I(x**2)", table, W, missing="marginalize")
    slopes = (2 * table.x * result.params.iloc[2]).fillna(2 * table.x.mean() * result.params.iloc[2])
    matrix = np.linalg.inv(np.eye(N) - result.params["lambda"] * W) * slopes.to_numpy()
    np.testing.assert_allclose(result.impacts(by="variable").loc["x", EFFECTS], averages(matrix))


def test_unknown_links_are_said_to_understate_the_spillovers():
    absent = TABLE.index < 4
    result = sarscore.fit(
        "y ~ x", TABLE.mask(pd.Series(absent), axis=0), W * ~absent[:, None], missing="marginalize"
    )
    with pytest.warns(SarscoreWarning, match="4 marginalised units with no link"):
        result.impacts()


def test_what_has_no_slope_is_named():
    table = TABLE.assign(w=np.maximum(TABLE.z, 0))
    result = sarscore.fit("y ~ x + I(x > 2) + sqrt(w) + I(z > 1)", table, W)
    with pytest.warns(SarscoreWarning) as caught:
        impacts = result.impacts(by="variable")
    assert list(impacts.index) == ["x"]
    np.testing.assert_allclose(impacts.loc["x"], result.impacts().loc["x"])
    said = " ".join(str(each.message) for each in caught)
    assert "'I(x > 2)' moves in jumps" in said and "w is left out" in said and "'I(z > 1)' moves" in said
    with pytest.raises(SarscoreError, match="center"):
        sarscore.fit("y ~ I(x - x.mean())", table, W).impacts(by="variable")


@settings(max_examples=10)
@given(st.integers(0, 100), st.integers(-6, 6), st.floats(0.1, 4))
def test_slopes_hold_at_any_scale_and_skew(seed, exponent, skew):
    x = np.random.default_rng(seed).lognormal(0, skew, 50) * 10.0**exponent
    frame = pd.DataFrame({"x": x})
    terms = Design.parse("y ~ log(x) + I(x**2)", ["x", "y"], None, None, {}).regressors
    terms.evaluate(frame)
    (slopes,) = slopes_of("x", [terms], frame)
    np.testing.assert_allclose(slopes.values, np.column_stack([1 / x, 2 * x]), 1e-4)


def test_impacts_print_every_column_and_stay_a_frame(sar):
    impacts = sar.impacts(hops=2)
    row = next(line for line in repr(impacts).splitlines() if line.startswith("indirect"))
    expected = impacts.loc["INC", [f"indirect{part}" for part in ("", "_se", "_pvalue", "_lower", "_upper")]]
    np.testing.assert_allclose([float(text) for text in row.split()[2:]], expected, atol=1e-4)
    assert "2 hops" in repr(impacts) and "95% interval" in impacts._repr_html_()
    assert isinstance(impacts, pd.DataFrame) and type(impacts[EFFECTS]) is type(impacts * 2) is pd.DataFrame
    assert "Standard errors: sandwich" in repr(impacts)
    pd.testing.assert_frame_equal(pd.DataFrame(impacts), impacts)
    impacts["mine"] = 1
    assert "mine" in repr(impacts)


def test_mistakes(sar):
    for call in (lambda: sar.impacts(by="unit"), lambda: sar.unit_impacts("inc")):
        with pytest.raises(SarscoreError, match="not one of"):
            call()
    with pytest.raises(SarscoreError, match="whole number"):
        sar.impacts(hops=True)
