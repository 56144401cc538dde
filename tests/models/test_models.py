"""Every model against its dense definition."""

from dataclasses import dataclass
from functools import cache

import dense
import numpy as np
import pytest
import scipy.optimize
import torch

import sarscore
from sarscore import models

N = 150
NAMES = ["sar", "sdm", "sem", "sdem", "sac", "sac2", "sar2", "slx", "mess", "influence"]


@dataclass
class Case:
    family: dense.Family
    module: models.SpatialModel
    y: np.ndarray
    X: np.ndarray
    design: np.ndarray
    weights: object
    options: dict

    def fit(self, **options):
        return sarscore.fit_arrays(self.y, self.X, self.weights, **self.options, **options)


@cache
def case(name, n=N):
    rng = np.random.default_rng(3)
    W, M, z = dense.network(n, 1), dense.network(n, 2), rng.normal(size=n)
    family, X = dense.families(W, M, z)[name], np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    design = np.column_stack([X, W @ X[:, 1:]]) if name in ("sdm", "sdem", "slx") else X
    beta, theta = np.array([2, 1.5, -1, 0.5, 0.3])[: design.shape[1]], family.theta
    y = np.linalg.solve(family.A(theta), family.B(theta) @ design @ beta + 0.7 * (rng.gamma(4, 0.5, n) - 2))
    weights = [sarscore.Weights(W), sarscore.Weights(M)] if name.endswith("2") else sarscore.Weights(W)
    options = {"model": name.rstrip("2")}
    if name == "influence":
        options["covariates"] = z
        module = models.NetworkInfluence(3, torch.tensor(z)[:, None], beta=beta, sigma2=0.8)
        module.raw_spatial.data = torch.tensor(theta, dtype=torch.float64)
    else:
        starts = [theta] if name == "sar2" else theta
        module = getattr(models, options["model"].upper())(3, *starts, beta, 0.8)
    return Case(family, module, y, X, design, weights, options)


@pytest.mark.parametrize("name", NAMES)
def test_model_against_its_definition(name):
    """The loss is autograd's, the solvers find the dense optimum, and probes give the dense covariance."""
    c = case(name)
    family, d = c.family, len(c.family.theta)
    A = torch.tensor(family.A(family.theta))
    b = torch.tensor(family.B(family.theta) @ c.design) @ c.module.beta.detach()

    def log_q(y):
        return -(A @ y - b).square().sum() / (2 * 0.8)

    y = torch.tensor(c.y)
    gradient = torch.autograd.functional.jacobian(log_q, y)
    definition = (
        torch.autograd.functional.hessian(log_q, y, vectorize=True).trace() + gradient.square().sum() / 2
    )
    assert c.module(y, torch.tensor(c.X), c.weights).item() == pytest.approx(definition.item(), rel=1e-11)

    def profile(theta, estimator):
        A, BX = family.A(theta), family.B(theta) @ c.design
        left, right = (A.T @ BX, A.T @ A @ c.y) if estimator == "qsm" else (BX, A @ c.y)
        beta = dense.least_squares(left, right)
        squares = np.square(right - left @ beta).sum()
        if estimator == "qsm":
            return np.log(squares) - 2 * np.log(np.square(A).sum()), [
                *theta,
                *beta,
                squares / np.square(A).sum(),
            ]
        return np.log(squares) - 2 * np.linalg.slogdet(A)[1] / N, [*theta, *beta, squares / N]

    for estimator in ["qmle"] if name == "mess" else ["qsm", "improved", "qmle"]:
        criterion, theta = "qmle" if estimator == "qmle" else "qsm", []
        if d:
            slope = lambda t, k=criterion: dense.differences(lambda u: profile(u, k)[0], t, 1e-5)  # noqa: E731
            theta = scipy.optimize.root(slope, family.theta, tol=1e-9).x
        expected = profile(theta, "qsm" if estimator == "qsm" else "qmle")[1]
        result = c.fit(estimator=estimator)
        np.testing.assert_allclose(result.params, expected, atol=1e-5)
        np.testing.assert_allclose(
            c.fit(estimator=estimator, solver="lbfgs", cov=None).params, expected, atol=1e-5
        )
        covariance = dense.covariances(family, c.y, c.design, result.params.to_numpy())[estimator]
        dense.assert_same_covariance(result.cov, covariance, 1e-6)
        np.testing.assert_allclose(
            c.fit(estimator=estimator, traces="probes").std_errors, result.std_errors, 0.015
        )


@pytest.mark.parametrize("name", NAMES)
def test_iterative_solves_give_the_dense_covariance(name):
    c = case(name, 650)
    result = c.fit()
    expected = dense.covariances(c.family, c.y, c.design, result.params.to_numpy())[result._record.estimator]
    np.testing.assert_allclose(result.std_errors, np.sqrt(expected.diagonal()), 0.015)


@pytest.mark.parametrize("name", NAMES)
def test_gradcheck(name):
    c = case(name, 30)
    names, values = zip(*c.module.named_parameters(), strict=True)

    def loss(y, *parameters):
        state = dict(zip(names, parameters, strict=True))
        return torch.func.functional_call(c.module, state, (y, torch.tensor(c.X), c.weights))

    inputs = (torch.tensor(c.y, requires_grad=True), *values)
    assert torch.autograd.gradcheck(loss, inputs)
    assert torch.autograd.gradgradcheck(loss, inputs, fast_mode=True)


@pytest.mark.parametrize("n", [N, 650])
@pytest.mark.parametrize("name", NAMES)
def test_impacts_and_predictions_are_the_dense_ones(name, n):
    c = case(name, n)
    result, d, W = c.fit(), len(c.family.theta), dense.network(n, 1)

    def effects(params):
        response = np.linalg.solve(c.family.A(params[:d]), c.family.B(params[:d]))
        gamma = params[d + 3] if c.design is not c.X else 0
        matrix = params[d + 1] * response + gamma * response @ W
        return np.array([matrix.trace(), matrix.sum() - matrix.trace(), matrix.sum()]) / n

    params, kinds = result.params.to_numpy(), ["direct", "indirect", "total"]
    used = [*range(d), d + 1, *([d + 3] if c.design is not c.X else [])]
    slopes = np.array(dense.differences(lambda part: effects(_with(params, used, part)), params[used]))
    errors = np.sqrt(np.diagonal(slopes.T @ result.cov.to_numpy()[np.ix_(used, used)] @ slopes))
    row, tolerance = result.impacts().loc["x1"], 1e-6 if n == N else 0.005
    np.testing.assert_allclose(row[kinds], effects(params), tolerance, atol=1e-9)
    np.testing.assert_allclose(row[[f"{kind}_se" for kind in kinds]], errors, 2 * tolerance, atol=1e-8)

    A, trend = c.family.A(params[:d]), c.design @ params[d:-1]
    mean = np.linalg.solve(A, c.family.B(params[:d]) @ trend)
    np.testing.assert_allclose(result.predict(kind="trend"), trend, atol=1e-9)
    np.testing.assert_allclose(result.predict(), mean, atol=1e-7)
    np.testing.assert_allclose(result.resids, A @ (c.y - mean), atol=1e-9)
    hidden, variance = np.arange(n) % 5 == 0, np.linalg.inv(A.T @ A)
    gain = variance[np.ix_(hidden, ~hidden)] @ np.linalg.inv(variance[np.ix_(~hidden, ~hidden)])
    best = result.predict(kind="best", y=np.where(hidden, np.nan, c.y))
    np.testing.assert_allclose(best, mean[hidden] + gain @ (c.y - mean)[~hidden], atol=1e-7)
    assert list(best.index) == list(np.flatnonzero(hidden))


def _with(values, positions, part):
    changed = values.copy()
    changed[positions] = part
    return changed


@pytest.mark.parametrize("name", NAMES)
def test_score_form_is_the_gradient_of_the_loss(name):
    c = case(name)
    result = c.fit(estimator="qmle", cov=None)
    d, params = len(c.family.theta), result.params.to_numpy()

    def loss(at):
        A = c.family.A(at[:d])
        score = A.T @ (A @ c.y - c.family.B(at[:d]) @ c.design @ at[d:-1])
        return -np.square(A).sum() / at[-1] + score @ score / (2 * at[-1] ** 2)

    form, errors = result.score_form(), result.resids.to_numpy()
    np.testing.assert_allclose(
        form.mean(params[-1]) - form(errors), dense.differences(loss, params), atol=1e-5
    )
    likelihood = result.score_form("likelihood")
    np.testing.assert_allclose(likelihood(errors), likelihood.mean(params[-1]), atol=1e-4)


@pytest.mark.parametrize("name", ["sar2", "sac", "sac2", "sem"])
def test_matrix_free_qmle_of_other_models(name):
    c = case(name, 650)
    exact = c.fit(estimator="qmle", logdet="lu")
    probed = c.fit(estimator="qmle", logdet="series", cov=None)
    assert ((probed.params - exact.params).abs() < 0.05 * exact.std_errors).all()


class Minimal(models.SpatialModel):
    """A user's model that states A and its trace, and nothing else."""

    def __init__(self, n_features):
        super().__init__(n_features, {"strength": 0.0})

    def A(self, theta, v, weights):
        return v - theta[0] * (weights @ v)

    def trace_AtA(self, theta, weights):
        return weights.n + theta[0] ** 2 * weights.column_squares().sum()


@pytest.mark.parametrize("n", [N, 650])
def test_a_users_model_gets_everything_from_shared_code(n):
    c = case("sar", n)
    ours, theirs = c.fit(), sarscore.fit_arrays(c.y, c.X, c.weights, model=Minimal)
    assert theirs.params.index[0] == "strength"
    np.testing.assert_allclose(theirs.params, ours.params, atol=1e-6)
    np.testing.assert_allclose(theirs.std_errors, ours.std_errors, 0.01)
    np.testing.assert_allclose(theirs.impacts().total, ours.impacts().total, 1e-5)


def test_partial_durbin_terms_no_intercept_and_unnormalised_weights():
    W = (dense.network(N, 4, degree=3) > 0) * 1.0
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, 2))
    y = dense.solve(W, 0.15, X @ [1, -1] + 0.5 * W @ X[:, 1] + rng.normal(size=N))
    result = sarscore.fit_arrays(y, X, sarscore.Weights(W, normalize="none"), model="sdm", durbin=["x1"])
    assert list(result.params.index) == ["lambda", "x0", "x1", "W_x1", "sigma2"]
    lam, first, second, gamma, _ = result.params
    for term, inner in {"x0": first * np.eye(N), "x1": second * np.eye(N) + gamma * W}.items():
        matrix = dense.solve(W, lam, inner)
        np.testing.assert_allclose(
            result.impacts().loc[term, ["direct", "total"]], [matrix.trace() / N, matrix.sum() / N], 1e-8
        )
