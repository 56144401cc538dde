"""Clustered and HAC errors against dense formulas and pyfixest."""

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import shortest_path

import sarscore
from sarscore import SarscoreError, SarscoreWarning
from sarscore.inference.covariance import kernels

N = 240
W = dense.network(N, 4, degree=2)
y, X = dense.sar_data(W, beta=(2.0, 1.0, -1.0))
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "y": y,
        "a": X[:, 1],
        "b": X[:, 2],
        "state": (RNG.permutation(N) ** 2 // 7 % 40).astype(str),
        "trade": RNG.permutation(N) % 31,
        "lon": (RNG.uniform(160, 200, N) + 180) % 360 - 180,
        "lat": RNG.uniform(40, 70, N),
        "east": RNG.random(N),
        "north": RNG.random(N),
    }
)
WEIGHTS = sarscore.Weights(W)
SHAPES = {
    "triangular": lambda z: 1 - z,
    "uniform": lambda z: 1 + 0 * z,
    "epanechnikov": lambda z: 1 - z * z,
    "bisquare": lambda z: 1 - 2 * z**2 + z**4,
    "parzen": lambda z: np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3),
    "tukey": lambda z: np.cos(np.pi * z / 2) ** 2,
}


def fit(table=TABLE, **options):
    return sarscore.fit("y ~ a + b", table, WEIGHTS, **{"estimator": "2sls", **options})


def scores(outcome, regressors, instruments):
    """Each row's share of the error of 2SLS."""
    fitted = instruments @ dense.least_squares(instruments, regressors)
    errors = outcome - regressors @ dense.least_squares(fitted, outcome)
    return fitted @ np.linalg.inv(fitted.T @ fitted) * errors[:, None]


SCORES = scores(y, np.column_stack([W @ y, X]), np.column_stack([X, W @ X[:, 1:], W @ W @ X[:, 1:]]))


def check(result, K, shares=SCORES):
    dense.assert_same_covariance(result.cov.iloc[:-1, :-1], shares.T @ ((K + K.T) / 2) @ shares, 1e-8)


def same(column):
    return column.to_numpy()[:, None] == column.to_numpy()


def distances(columns):
    points = TABLE[columns].to_numpy()
    return np.linalg.norm(points[:, None] - points, axis=2)


def test_one_way_and_two_way_clusters():
    factor = (N - 1) / (N - 4)
    check(fit(cov="cluster", cluster="state"), same(TABLE.state) * factor / (1 - 1 / TABLE.state.nunique()))
    either = same(TABLE.state) | same(TABLE.trade)
    check(
        fit(cov="cluster", cluster=["state", "trade"]),
        either * factor / (1 - 1 / TABLE[["state", "trade"]].nunique().min()),
    )


@pytest.mark.filterwarnings("ignore")
def test_against_pyfixest():
    pyfixest = pytest.importorskip("pyfixest")
    lags = {"Wy": W @ y, "Wa": W @ X[:, 1], "Wb": W @ X[:, 2], "WWa": W @ W @ X[:, 1], "WWb": W @ W @ X[:, 2]}
    for estimator, formula in {"ols": "y ~ a + b", "2sls": "y ~ a + b | Wy ~ Wa + Wb + WWa + WWb"}.items():
        for cluster in ("state", "state + trade"):
            peer = pyfixest.feols(formula, TABLE.assign(**lags), vcov={"CRV1": cluster}).se()
            ours = fit(estimator=estimator, cov="cluster", cluster=cluster.split(" + ")).std_errors
            np.testing.assert_allclose(ours.rename({"lambda": "Wy"})[peer.index], peer, 1e-8)
    for cluster in ("state", "trade"):
        peer = pyfixest.feols("y ~ a + b | trade", TABLE, vcov={"CRV1": cluster}).se()
        ours = sarscore.fit(
            "y ~ a + b | trade", TABLE, WEIGHTS, estimator="ols", cov="cluster", cluster=cluster
        )
        np.testing.assert_allclose(ours.std_errors[peer.index], peer, 1e-6)
    table, lag, *_ = dense.correlated_panel("unit", periods=6)
    options = {"id": "unit", "time": "period", "estimator": "ols"}
    weights, table = sarscore.Weights(lag, ids=range(len(lag))), table.assign(region=table.unit // 2)
    for effects, absorbed in {"unit": "unit", "twoway": "unit + period"}.items():
        for cluster in ("unit", "region", "period"):
            peer = pyfixest.feols(f"y ~ x | {absorbed}", table, vcov={"CRV1": cluster}).se()
            kind = {"cov": "robust"} if cluster == "unit" else {"cov": "cluster", "cluster": cluster}
            ours = sarscore.fit("y ~ x", table, weights, effects=effects, **options, **kind).std_errors
            assert ours["x"] == pytest.approx(peer["x"], rel=1e-6)


@pytest.mark.parametrize("kernel", SHAPES)
def test_conley_in_the_plane(kernel, monkeypatch):
    monkeypatch.setattr(kernels, "_CHUNK_PAIRS", 500)
    apart, options = distances(["east", "north"]), {"cov": "hac", "coordinates": ["east", "north"]}
    check(fit(bandwidth=0.12, kernel=kernel, **options), SHAPES[kernel](apart / 0.12) * (apart <= 0.12))
    reach = np.sort(apart)[:, 7:8] * 1.0000001
    check(fit(nearest=7, kernel=kernel, **options), SHAPES[kernel](apart / reach) * (apart <= reach))


def test_conley_on_the_sphere_and_across_the_antimeridian():
    lon, lat = np.radians(TABLE[["lon", "lat"]].to_numpy().T)
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2
    haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    K = np.maximum(1 - 2 * 6371.0088 * np.arcsin(np.sqrt(haversine)) / 500, 0)
    for coordinates in (["lon", "lat"], ["lat", "lon"]):
        check(fit(cov="hac", coordinates=coordinates, bandwidth=500), K)
    unnamed = TABLE.assign(east=TABLE.lon, north=TABLE.lat)
    check(fit(unnamed, cov="hac", coordinates=["east", "north"], bandwidth=500, lonlat=True), K)


@pytest.mark.parametrize("hops", [1, 2])
def test_network_hops(hops, monkeypatch):
    monkeypatch.setattr(kernels, "_CHUNK_PAIRS", 500)
    apart = shortest_path(W, directed=False, unweighted=True)
    check(fit(cov="hac", hops=hops), np.maximum(1 - apart / (hops + 1), 0))


@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_panels(effects):
    table, lag, outcome, x = dense.correlated_panel(effects, units=40, periods=8)
    table["place"], table["zero"] = table.unit * 1.0, 0.0
    within, big = dense.within(40, 8, effects), np.kron(lag, np.eye(8))
    instruments = within @ np.column_stack([x, big @ x, big @ big @ x])
    shares = scores(within @ outcome, within @ np.column_stack([big @ outcome, x]), instruments)

    def panel(**options):
        shuffled, weights = table.sample(frac=1, random_state=0), sarscore.Weights(lag, ids=range(40))
        fixed = {"id": "unit", "time": "period", "effects": effects, "estimator": "2sls", "cov": "hac"}
        return sarscore.fit("y ~ x", shuffled, weights, **fixed, **options)

    def apart(column):
        return np.abs(table[column].to_numpy()[:, None] - table[column].to_numpy())

    check(panel(lags=3), np.maximum(1 - apart("period") / 4, 0), shares)
    assert panel().cov.equals(panel(lags=2).cov)
    check(panel(coordinates=["place", "zero"], bandwidth=3), np.maximum(1 - apart("unit") / 3, 0), shares)
    with pytest.raises(SarscoreError, match="at least 9 periods"):
        panel(lags=7)


@given(seed=st.integers(0, 1000), places=st.integers(1, 30), count=st.integers(1, 9))
def test_units_that_share_a_place_keep_their_own_variance(seed, places, count):
    rng = np.random.default_rng(seed)
    points = rng.random((places, 2))[rng.integers(0, places, 30)]
    for chunks in (
        kernels.nearest(points, count, SHAPES["triangular"], lambda lengths: lengths),
        kernels.within(points, 0.2, lambda lengths: 1 - lengths / 0.2),
    ):
        K, _ = kernels.weighted_sum(np.eye(30)[:, None], np.eye(30)[:, None], chunks)
        np.testing.assert_allclose(K.diagonal(), 1)


def test_doubtful_choices_are_pointed_out():
    options = {"cov": "hac", "coordinates": ["east", "north"]}
    with pytest.warns(SarscoreWarning, match="unit of bandwidth="):
        fit(bandwidth=1e-5, **options)
    with pytest.warns(SarscoreWarning, match="shrink to zero"):
        fit(bandwidth=100, **options)
    assert (
        "only 5 clusters" in fit(TABLE.assign(trade=TABLE.trade % 5), cov="cluster", cluster="trade").notes[0]
    )


def test_a_saved_fit_keeps_its_errors_and_its_tests(tmp_path):
    result = fit(cov="hac", coordinates=["east", "north"], nearest=np.int64(5))
    result.save(tmp_path / "fit.json")
    loaded = sarscore.load(tmp_path / "fit.json")
    assert loaded.cov.equals(result.cov)
    pd.testing.assert_frame_equal(loaded.diagnostics(), result.diagnostics())
    of_residuals = ["moran", "heteroskedasticity"]  # whose null hypotheses have independent errors
    pd.testing.assert_frame_equal(
        *(each.diagnostics().loc[of_residuals] for each in (loaded, fit(cov="robust")))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "state"}, 'belongs to cov="cluster"'),
        ({"cov": "robust", "hops": 2}, 'belongs to cov="hac"'),
        ({"cov": "cluster"}, "one or two columns"),
        ({"cov": "hac"}, "which errors may be correlated"),
        ({"cov": "hac", "lags": 2}, "lags= is for panels"),
        ({"cov": "hac", "bandwidth": 2}, "coordinates="),
        ({"cov": "hac", "coordinates": ["lon", "lat"]}, "how far"),
        ({"cov": "hac", "coordinates": ["lon", "lat"], "nearest": N}, "less than the number"),
        ({"cov": "hac", "hops": 1, "nearest": 3}, "Give one"),
        ({"cov": "hac", "hops": 1.5}, "whole number"),
        ({"cov": "hac", "bandwidth": -1}, "positive"),
        ({"cov": "hac", "hops": 1, "kernel": "triangle"}, "'triangular'"),
        ({"cov": "hac", "hops": 1, "estimator": "qmle"}, 'quadratic.*Use estimator="2sls"'),
        ({"cov": "hac", "hops": 1, "estimator": "qmle", "model": "sem"}, 'Use estimator="ols"'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(SarscoreError, match=message):
        fit(**options)
