"""CAR, SMA and case weights, against their dense covariances."""

import numpy as np
import pandas as pd
import panels
import pytest
import torch

import sarscore
from sarscore import SarscoreError
from sarscore.linalg import chebyshev
from sarscore.models import CAR, SMA

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")

W, WEIGHTS = panels.lattice(9)
N, LINKS = len(W), (W > 0) * 1.0
SYMMETRIC = sarscore.Weights(LINKS, ids=range(N), normalize="spectral")
RNG, EYE = np.random.default_rng(0), np.eye(N)
TABLE = pd.DataFrame({"id": range(N), "x": RNG.normal(size=N), "size": RNG.uniform(0.5, 3, N)})
TABLE["y"] = 1 + TABLE.x + (EYE + 0.4 * W) @ RNG.normal(size=N)
Y, X, SIZES = TABLE.y.to_numpy(), np.column_stack([np.ones(N), TABLE.x]), TABLE["size"].to_numpy()


def through(root):
    return root / SIZES @ root.T


CASES = {
    "car": ({"model": "car"}, lambda rho: (EYE, np.linalg.inv(np.diag(LINKS.sum(1)) - rho * LINKS))),
    "sma": ({"model": "sma"}, lambda rho: (EYE, (EYE + rho * W) @ (EYE + rho * W).T)),
    "weighted sma": ({"model": "sma", "case_weights": "size"}, lambda rho: (EYE, through(EYE + rho * W))),
    "weighted sar": ({"case_weights": "size"}, lambda lam: (EYE - lam * W, through(EYE))),
    "weighted sem": (
        {"model": "sem", "case_weights": "size"},
        lambda rho: (EYE, through(np.linalg.inv(EYE - rho * W))),
    ),
}


def fit(table=TABLE, weights=WEIGHTS, **options):
    return sarscore.fit("y ~ x", table, weights, id="id", **options)


@pytest.mark.parametrize("name", CASES)
def test_likelihood_and_predictions(name, tmp_path):
    options, law = CASES[name]
    fit(estimator="qmle", cov="gaussian", **options).save(tmp_path / "fit.json")
    result = sarscore.load(tmp_path / "fit.json")
    theta, beta = result.params.to_numpy()[:1], result.params.to_numpy()[1:-1]
    errors = panels.curvature_errors(lambda at: panels.gls(*law(at[0]), Y, X)[0], theta, 1e-3)
    assert result.std_errors.iloc[0] == pytest.approx(errors[0], 0.01 if name[-3:] in ("car", "sma") else 0.2)
    S, covariance = law(theta[0])
    np.testing.assert_allclose(
        [result.loglik, *result.params[1:]], np.hstack(panels.gls(S, covariance, Y, X)), 1e-6
    )
    inverse = np.linalg.inv(S)
    mean, variance = inverse @ X @ beta, inverse @ covariance @ inverse.T
    np.testing.assert_allclose(result.predict(), mean, atol=1e-8)
    assert result.impacts().direct["x"] == pytest.approx(beta[1] * np.trace(inverse) / N)
    best = mean[:5] + variance[:5, 5:] @ np.linalg.solve(variance[5:, 5:], (Y - mean)[5:])
    np.testing.assert_allclose(result.predict(TABLE.assign(y=TABLE.y[5:]), kind="best"), best, atol=1e-6)
    for kind, spread in (("reduced", variance), ("trend", covariance)):
        bounds = result.predict(kind=kind, interval=0.95)
        ratio = (
            (bounds.upper - bounds.prediction) / np.sqrt(result.params["sigma2"] * spread.diagonal()) / 1.96
        )
        assert ratio.between(1, 1.25).all()
    assert result.diagnostics().pvalue.notna().all()


def test_case_weights_keep_the_residuals_in_ys_unit_and_serve_every_estimator():
    result = fit(case_weights="size", model="sdm", estimator="2sls", cov="robust")
    lam, *beta, _ = result.params
    np.testing.assert_allclose(
        result.resids, Y - lam * W @ Y - np.column_stack([X, W @ X[:, 1]]) @ beta, atol=1e-9
    )
    scaled = fit(TABLE.assign(size=TABLE["size"] * 1e6), case_weights="size")
    np.testing.assert_allclose(scaled.params, fit(case_weights="size").params * [1, 1, 1, 1e6], 1e-6)


def test_case_weights_in_a_panel():
    table = panels.long_table(
        y=RNG.normal(size=(N, 3)), x=RNG.normal(size=(N, 3)), size=np.tile(SIZES[:, None], 3)
    )
    options = {"id": "unit", "time": "year", "case_weights": "size", "estimator": "qmle"}
    within = sarscore.fit("y ~ x", table, WEIGHTS, **options)
    dummies = sarscore.fit("y ~ x + C(unit)", table, WEIGHTS, effects="none", cov=None, **options)
    np.testing.assert_allclose(within.params[:2], dummies.params[["lambda", "x"]], 1e-5)
    np.testing.assert_allclose(within.predict(), dummies.predict(), atol=1e-5)
    np.testing.assert_allclose(within.resids, dummies.resids, atol=1e-5)
    changing = table.assign(size=table["size"] * (table.year - 1999))
    options["estimator"] = "ols"
    twoway = sarscore.fit("y ~ x", changing, WEIGHTS, effects="twoway", **options)
    dummies = sarscore.fit("y ~ x + C(unit) + C(year)", changing, WEIGHTS, effects="none", **options)
    np.testing.assert_allclose(twoway.resids, dummies.resids, atol=1e-8)


@pytest.mark.parametrize("kind", [CAR, SMA])
def test_the_modules_losses_have_the_dense_gradients(kind):
    model, matrix = kind(2, 0.4, [0.5, 1.0], 1.3), torch.from_numpy(SYMMETRIC.to_scipy().toarray())
    eye, u = torch.eye(N).double(), torch.tensor(Y) - torch.tensor(X) @ model.beta
    root = eye + model.rho * matrix
    precision = (eye - model.rho * matrix if kind is CAR else torch.linalg.inv(root @ root.T)) / model.sigma2
    expected = (precision @ u).square().sum() / 2 - precision.trace()
    loglik = (precision.logdet() - u @ precision @ u - N * np.log(2 * np.pi)) / 2
    for found, wanted in (
        (model(Y, X, SYMMETRIC), expected),
        (model.log_likelihood(Y, X, SYMMETRIC), loglik),
    ):
        torch.testing.assert_close(found, wanted)
        gradients = [
            torch.autograd.grad(each, list(model.parameters()), retain_graph=True) for each in (found, wanted)
        ]
        torch.testing.assert_close(*gradients)


def test_car_by_score_matching(monkeypatch):
    result = fit(weights=SYMMETRIC, model="car", estimator="qsm")
    rho, *beta, sigma2 = result.params
    model = CAR(2, rho, beta, sigma2)
    loss = model(Y, X, SYMMETRIC)
    assert loss.item() == pytest.approx(result.loss)
    assert max(each.abs().max() for each in torch.autograd.grad(loss, list(model.parameters()))) < 1e-5
    np.testing.assert_allclose(result.resids, (EYE - rho * SYMMETRIC.to_scipy()) @ (Y - X @ beta), atol=1e-9)
    monkeypatch.setattr(chebyshev, "DENSE_LIMIT", 0)
    np.testing.assert_allclose(
        fit(weights=SYMMETRIC, model="car", estimator="qsm").cov, result.cov, 1e-7, 1e-12
    )


def test_car_refuses_what_has_no_symmetric_precision_and_its_advice_works():
    directed = np.triu(LINKS)
    with pytest.raises(SarscoreError, match='directed=False, normalize="spectral"'):
        fit(weights=sarscore.Weights(directed, ids=range(N)), model="car")
    assert fit(
        weights=sarscore.Weights(directed, range(N), "spectral", directed=False), model="car"
    ).converged
    uneven = LINKS * np.add.outer(SIZES, SIZES)
    with pytest.raises(SarscoreError, match="row sums"):
        fit(weights=sarscore.Weights(uneven, ids=range(N)), model="car")
    sums = TABLE.assign(sums=uneven.sum(1))
    assert fit(sums, sarscore.Weights(uneven, ids=range(N)), model="car", case_weights="sums").converged
    with pytest.raises(SarscoreError, match='no closed form.*"qmle"'):
        fit(model="sma", estimator="improved")


def test_sma_says_how_far_its_bounds_can_go():
    table, weights, formula, _ = sarscore.load_example("columbus")
    options = {"id": "id", "model": "sma", "regimes": "side"}
    table = table.assign(side=table.index < 24)
    stuck = sarscore.fit(formula, table, weights, **options)
    assert not stuck.converged and "bounds=(-1, 1.533)" in stuck.warnings[0]
    result = sarscore.fit(formula, table, weights, bounds=(-1, 1.533), **options)
    assert result.converged and result.params["rho"] > 1 and result.std_errors.notna().all()
