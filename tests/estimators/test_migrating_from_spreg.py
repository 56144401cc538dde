"""The spreg column of docs/migrating.md."""

import numpy as np
import pytest
import scipy.sparse as sp

spreg = pytest.importorskip("spreg")
libpysal = pytest.importorskip("libpysal")

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

ML = {"estimator": "qmle", "cov": "gaussian"}


@pytest.mark.parametrize(
    ("name", "theirs", "ours"),
    [
        ("ML_Lag", {}, ML),
        ("ML_Lag", {"slx_lags": 1}, {"model": "sdm", **ML}),
        ("ML_Error", {}, {"model": "sem", **ML}),
        ("ML_Error", {"slx_lags": 1}, {"model": "sdem", **ML}),
        ("OLS", {}, {"estimator": "ols"}),
        ("OLS", {"slx_lags": 1}, {"model": "slx", "estimator": "ols"}),
        ("GM_Lag", {"w_lags": 2}, {"estimator": "2sls"}),
        ("GM_Lag", {"w_lags": 2, "robust": "white"}, {"estimator": "2sls", "cov": "robust"}),
    ],
)
def test_the_calls_agree(fit, columbus, name, theirs, ours):
    w = libpysal.weights.WSP(sp.csr_matrix(columbus.weights.to_scipy())).to_W()
    w.transform = "r"
    y, x = columbus.table[["CRIME"]].to_numpy(), columbus.table[["INC", "HOVAL"]].to_numpy()
    peer, result = getattr(spreg, name)(y, x, w=w, **theirs), fit(**ours)
    spatial_last = sorted(result.params.index[:-1], key=lambda name: name in ("lambda", "rho"))
    np.testing.assert_allclose(result.params[spatial_last], peer.betas[:, 0], rtol=1e-5)
    np.testing.assert_allclose(result.std_errors[spatial_last], peer.std_err, rtol=1e-5)
    if name.startswith("ML"):
        assert (result.loglik, result.aic) == pytest.approx(
            (peer.logll, peer.aic + 2 + 2 * ("Error" in name))
        )
