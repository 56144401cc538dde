import dense
import numpy as np
import pytest
import scipy.stats
from reference import fit, load

import sarscore
from sarscore import SarscoreError


def test_wald():
    result = fit("boston")
    R = np.zeros((2, len(result.params)))
    R[0, 0], R[1, [4, 6]] = 1, [1, -2]
    gaps = R @ result.params - [0.5, 0]
    statistic = gaps @ np.linalg.solve(R @ result.cov @ R.T, gaps)
    forms = [
        "lambda = 0.5, I(NOX ** 2) = 2 * log(DIS)",
        ["lambda = 0.5", "`I(NOX ** 2)` - 2*`log(DIS)`"],
        (R, [0.5, 0]),
    ]
    for restrictions in forms:
        np.testing.assert_allclose(
            result.wald(restrictions), [statistic, 2, scipy.stats.chi2.sf(statistic, 2)]
        )
    assert result.wald("CHAS").pvalue == pytest.approx(result.pvalues["CHAS"])
    for bad, message in {
        "AGE = 0": "Cannot read",
        "CHAS * TAX = 0": "Cannot read",
        "CHAS, 2 * CHAS": "redundant",
    }.items():
        with pytest.raises(SarscoreError, match=message):
            result.wald(bad)


def test_the_test_for_unequal_variances_is_koenkers():
    W = dense.network(200)
    y, X = dense.sar_data(W)
    result = sarscore.fit_arrays(y, X, W)
    Z, squares = np.column_stack([X, (W**2).sum(0), (W**2).sum(1)]), result.resids.to_numpy() ** 2
    explained = np.var(Z @ dense.least_squares(Z, squares)) / np.var(squares)
    np.testing.assert_allclose(
        result.diagnostics().loc["heteroskedasticity", ["statistic", "df"]], [200 * explained, 3]
    )


def test_matrix_free_impacts_on_elect80():
    result = fit("elect80")
    inverse = np.linalg.inv(np.eye(3107) - result.params["lambda"] * load("elect80")[2].to_scipy().toarray())
    multipliers = np.array([inverse.trace(), inverse.sum() - inverse.trace(), inverse.sum()]) / 3107
    expected = np.outer(result.params.iloc[2:-1], multipliers)
    np.testing.assert_allclose(result.impacts()[["direct", "indirect", "total"]], expected, 0.005)
