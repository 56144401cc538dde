"""What a fit says when its standard errors or its interval are not to be trusted."""

import ast
import re
import warnings
from pathlib import Path

import dense
import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from reference import fit

import sarscore
from sarscore import SarscoreWarning
from sarscore.linalg import series
from sarscore.simulation import draw_sample

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")


def test_the_note_on_unequal_variances_has_the_numbers_of_the_fits_that_it_names():
    plain, robust, sound = fit("elect80"), fit("elect80", cov="robust"), fit("elect80", estimator="robust")
    ratios = (robust.std_errors / plain.std_errors)[:-1]
    (note,) = (note for note in plain.notes if "look unequal" in note)
    assert f"up to {ratios.max():.1f} times those shown (for {ratios.idxmax()})" in note
    assert abs(float(note.rpartition("lambda = ")[2].rstrip(".")) - sound.params["lambda"]) < 0.001
    assert not any("look unequal" in note for note in robust.notes)


def test_a_panel_gets_the_note_too():
    table, lag, *_ = dense.correlated_panel("unit", units=150)
    table["y"] *= table.groupby("unit").x.transform("std")
    weights = sarscore.Weights(lag, ids=range(150))
    result = sarscore.fit("y ~ x", table, weights, id="unit", time="period", estimator="qmle")
    assert re.search('look unequal.*cov="robust".*estimator="robust"', result.notes[0])
    assert "correlated over time" in result.notes[0]


@pytest.mark.parametrize("effects", ["unit", "twoway"])
def test_independent_errors_in_a_short_panel_pass_its_tests(effects):
    rng, lag = np.random.default_rng(0), dense.lattice(30)
    x = rng.normal(size=(900, 3))
    y = dense.solve(lag, 0.4, x + rng.normal(size=(900, 1)) + rng.normal(size=(900, 3)))
    unit, period = np.divmod(np.arange(2700), 3)
    table = pd.DataFrame({"unit": unit, "period": period, "y": y.ravel(), "x": x.ravel()})
    weights = sarscore.Weights(lag, ids=range(900))
    tests = sarscore.fit("y ~ x", table, weights, id="unit", time="period", effects=effects).diagnostics()
    assert (tests.pvalue[["heteroskedasticity", "serial_correlation"]] > 0.01).all()


def test_a_sound_fit_has_no_note():
    sample = draw_sample(500, seed=1)
    assert sarscore.fit_arrays(sample.y, sample.X, sample.weights).notes == []


def test_a_binary_outcome():
    sample = draw_sample(300, seed=1)
    binary = (sample.y > sample.y.median()).double()
    assert "only two values" in sarscore.fit_arrays(binary, sample.X, sample.weights).notes[-1]


def test_dense_weights_make_score_matching_weak():
    weights = sarscore.Weights.distance_band(
        np.random.default_rng(0).random((200, 2)), 2, power=1, lonlat=False
    )
    sample = draw_sample(200, network=weights, seed=1)
    with warnings.catch_warnings(action="ignore"):
        result = sarscore.fit_arrays(sample.y, sample.X, weights, estimator="improved")
    assert re.search('is weak.*estimator="qmle"', " ".join(result.notes))


@pytest.mark.parametrize(
    ("table", "links", "formula", "expected"),
    [
        ("stl/stl_hom.csv", "stl/stl.gal", "HR8893 ~ RDAC90 + PE87", 0.532),
        ("mexico/mexico.csv", "mexico/mexico.gal", "pcgdp2000 ~ pcgdp1940", 0.027),
    ],
)
def test_the_default_gives_way_to_the_qmle_at_the_edge(table, links, formula, expected):
    folder = Path(libpysal.examples.__file__).parent
    matrix, ids = libpysal.io.open(str(folder / links)).read().full()
    order = np.argsort(np.array(ids, int))
    data = formula, pd.read_csv(folder / table), matrix[np.ix_(order, order)]
    with pytest.warns(SarscoreWarning, match='estimator="qmle" instead'):
        result = sarscore.fit(*data)
    assert result.converged and len(result.warnings) == 1
    assert result.params["lambda"] == pytest.approx(expected, abs=5e-4)
    assert result.cov.equals(sarscore.fit(*data, estimator="qmle").cov)
    with pytest.warns(SarscoreWarning, match="did not converge"):
        assert not sarscore.fit(*data, estimator="improved").converged


@pytest.mark.parametrize("lam", [-1.5, -0.97])
def test_the_warning_at_minus_one_names_bounds_that_find_the_qmle(lam):
    nearest = sarscore.Weights.knn(np.random.default_rng(0).random((300, 2)), 8, lonlat=False).to_scipy()
    links = (nearest + nearest.T).toarray() > 0
    W = links / links.sum(1, keepdims=True)
    (y, X), eigenvalues = dense.sar_data(W, lam), np.linalg.eigvals(W).real

    def deviance(value):
        errors = y - value * W @ y - X @ dense.least_squares(X, y - value * W @ y)
        return 150 * np.log(errors @ errors) - np.log(1 - value * eigenvalues).sum()

    best = scipy.optimize.minimize_scalar(
        deviance, bounds=(1 / eigenvalues.min(), 1), options={"xatol": 1e-8}
    )
    with pytest.warns(SarscoreWarning, match="pass bounds=") as caught:
        sarscore.fit_arrays(y, X, W, estimator="qmle")
    advised = ast.literal_eval(re.search(r"bounds=(\(.*\))", str(caught[0].message))[1])
    for bounds in (advised, (-10, 1)):
        result = sarscore.fit_arrays(y, X, W, estimator="qmle", bounds=bounds)
        assert result.params["lambda"] == pytest.approx(best.x, abs=1e-5)


def test_probes_are_bounded_by_links_and_the_fit_says_what_that_costs(monkeypatch):
    monkeypatch.setattr(series, "_PROBE_LINKS", 128 * 2 * 400**2)
    W = sp.csr_array(sp.block_diag([(1 - np.eye(400)) / 399] * 2))
    W.eliminate_zeros()
    y, X = dense.sar_data(W.toarray(), 0.3)
    with pytest.warns(SarscoreWarning, match="Monte Carlo error.*after 128 probes"):
        sarscore.fit_arrays(y, X, W, estimator="qmle", logdet="eigen")


def test_a_series_on_dense_weights_does_not_walk_to_the_edge():
    group, rng = np.arange(620) // 310, np.random.default_rng(0)
    table = pd.DataFrame({"group": group, "x": rng.normal(size=620), "y": rng.normal(size=620)})
    table["y"] -= 0.95 * table.groupby("group").y.transform("mean")
    weights = sarscore.Weights.from_groups(table, "group")
    with pytest.warns(SarscoreWarning, match="did not converge.*bounds="):
        assert sarscore.fit("y ~ x", table, weights, estimator="qmle", logdet="series").loglik is None
