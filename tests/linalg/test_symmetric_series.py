import dense
import numpy as np
import pytest
import scipy.sparse as sp

import sarscore
from sarscore.linalg.series import SeriesLogDeterminant
from sarscore.linalg.sparse import SparseMatrix
from sarscore.linalg.spectrum import symmetric_form
from sarscore.linalg.symmetric_series import AutoSeries
from sarscore.results.result import fitted_of


def normalised(links):
    return links / np.maximum(links.sum(1, keepdims=True), 1e-300)


def undirected(kind):
    random, links = np.random.default_rng(0), (dense.lattice(20).toarray() > 0) * 1.0
    if kind == "random, with isolates":
        links = np.triu(random.random((400, 400)) < 0.008, 1) * 1.0
        return normalised(links + links.T)
    if kind == "weighted":
        values = random.exponential(size=links.shape)
        return normalised(links * (values + values.T))
    return links if kind == "not normalised" else normalised(links)


def series_of(matrix, seed=0):
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    return AutoSeries([SparseMatrix.from_scipy(sp.csr_array(matrix))], [radius], seed), radius


@pytest.mark.parametrize("kind", ["lattice", "weighted", "not normalised", "random, with isolates"])
@pytest.mark.parametrize("share", [0.7, 0.99])
def test_values_and_slopes_match_the_eigenvalues(kind, share):
    matrix = undirected(kind)
    (series, radius), values = series_of(matrix), np.linalg.eigvals(matrix).real
    theta = np.array([share / radius])
    rough = series.errors(theta)[1]
    for _ in range(4):
        for at in (theta, -theta / 2, 0 * theta):
            expected = [np.log1p(-at * values).sum(), -(values / (1 - at * values)).sum()]
            misses = np.abs(np.hstack(series.evaluate(at)) - expected)
            assert (misses < 4 * np.hstack(series.errors(at)) + 0.02 * radius).all()
        series.refine(theta, 3)
    assert series.errors(theta)[1] < rough / 2


def test_the_symmetric_form_is_similar():
    matrix = sp.csr_array(undirected("weighted"))
    symmetric, logs = symmetric_form(matrix, matrix.T.tocsr())
    np.testing.assert_allclose(symmetric.toarray(), np.exp(logs[:, None] - logs) * matrix.toarray())
    np.testing.assert_allclose(symmetric.toarray(), symmetric.T.toarray())


@pytest.mark.parametrize("theta, lopsided", [(0.3, False), (0.8, True)])
def test_weak_dependence_and_other_matrices_keep_the_power_series(theta, lopsided):
    matrix = undirected("lattice")
    if lopsided:
        matrix = normalised(matrix * np.random.default_rng(0).exponential(size=matrix.shape))
    (series, radius), theta = series_of(matrix), np.array([theta])
    powers = SeriesLogDeterminant([SparseMatrix.from_scipy(sp.csr_array(matrix))], [radius], 0)
    assert series.evaluate(theta)[0] == powers.evaluate(theta)[0]


@pytest.mark.usefixtures("quiet")
def test_strong_dependence_on_a_real_map():
    data = sarscore.load_example("elect80")
    options = {"id": "id", "model": "sem", "estimator": "qmle"}
    exact = sarscore.fit(data.formula, data.table, data.weights, logdet="lu", **options)
    probed = sarscore.fit(data.formula, data.table, data.weights, logdet="series", **options)
    error = fitted_of(probed).record.statistics["rho_mc_error"]
    assert exact.params["rho"] > 0.7
    assert abs(probed.params["rho"] - exact.params["rho"]) < 4 * error < 0.05 * exact.std_errors["rho"]
