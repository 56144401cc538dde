"""Dense transcriptions of the definitions, and simulated data, sharing no code with the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp


def network(n, seed=0, degree=5):
    """A row-normalised directed Bernoulli network; a few units have no neighbour."""
    rng = np.random.default_rng(seed)
    links = (rng.random((n, n)) < degree / n) & ~np.eye(n, dtype=bool)
    return links / np.maximum(links.sum(1, keepdims=True), 1)


def lattice(side):
    path = sp.diags_array([np.ones(side - 1)] * 2, offsets=[1, -1])
    links = sp.csr_array(sp.kron(path, sp.eye_array(side)) + sp.kron(sp.eye_array(side), path))
    return sp.csr_array(links / links.sum(axis=1)[:, None])


def groups(seed, count=600):
    """Complete groups of 2 to 15, λ = 0.4, and an error variance of a tenth of the group's size."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 16, count)
    W = sp.csr_array(sp.block_diag([(1 - np.eye(size)) / (size - 1) for size in sizes]))
    W.eliminate_zeros()
    n = W.shape[0]
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    errors = rng.normal(size=n) * np.sqrt(np.repeat(sizes, sizes) / 10)
    return solve(W, 0.4, X @ [2, 1] + errors), X, W


def solve(W, lam, rhs):
    if sp.issparse(W):
        return sp.linalg.spsolve(sp.csc_array(sp.eye_array(W.shape[0]) - lam * W), rhs)
    return np.linalg.solve(np.eye(len(W)) - lam * W, rhs)


def sar_data(W, lam=0.4, seed=0, beta=(2.0, 1.0)):
    """Skewed errors, so that the third and fourth moments matter."""
    rng = np.random.default_rng([seed, 7])
    n = W.shape[0]
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])[:, : len(beta)]
    return solve(W, lam, X @ np.array(beta) + rng.exponential(size=n) - 1), X


def least_squares(X, y):
    return np.linalg.lstsq(X, y, rcond=None)[0]


@dataclass
class Family:
    """ε = A(θ)y − B(θ)Xβ."""

    A: object
    B: object
    theta: list


def families(W, M, z):
    I = np.eye(len(W))  # noqa: E741

    def same(theta):
        return I

    def shift(theta):
        return I - theta[0] * W

    def influence(theta):
        return I - W / (1 + np.exp(-theta[0] - theta[1] * z))

    return {
        "sar": Family(shift, same, [0.4]),
        "sdm": Family(shift, same, [0.4]),
        "sem": Family(shift, shift, [0.5]),
        "sdem": Family(shift, shift, [0.5]),
        "sac": Family(lambda t: (I - t[1] * W) @ shift(t), lambda t: I - t[1] * W, [0.4, 0.3]),
        "sac2": Family(lambda t: (I - t[1] * M) @ shift(t), lambda t: I - t[1] * M, [0.4, 0.3]),
        "sar2": Family(lambda t: shift(t) - t[1] * M, same, [0.4, -0.3]),
        "slx": Family(same, same, []),
        "mess": Family(lambda t: scipy.linalg.expm(t[0] * W), same, [-0.5]),
        "influence": Family(influence, same, [-0.3, 0.8]),
    }


def differences(function, at, step=1e-6):
    at = np.asarray(at, float)
    return [
        (function(at + step * axis) - function(at - step * axis)) / (2 * step) for axis in np.eye(len(at))
    ]


def form_covariance(matrices, vectors, variance, third=0.0, cumulant=0.0):
    """Theorem 1, for one variance or one a unit."""
    matrices = np.array([(matrix + matrix.T) / 2 for matrix in matrices])
    b, a = np.array(vectors), np.array([matrix.diagonal() for matrix in matrices])
    v = np.broadcast_to(variance, b.shape[1])
    flat = (matrices * np.sqrt(np.outer(v, v))).reshape(len(b), -1)
    return 2 * flat @ flat.T + (b * v) @ b.T + (a * cumulant) @ a.T + (a * third) @ b.T + (b * third) @ a.T


def error_moments(errors, s):
    standard = (errors - errors.mean()) / errors.std()
    return np.mean(standard**3) * s**1.5, (np.mean(standard**4) - 3) * s**2


def covariances(family, y, X, params):
    """The sandwich of score matching, of the QMLE and of the improved estimator, at given parameters."""
    d, n = len(family.theta), len(y)
    theta, beta, s = params[:d], params[d:-1], params[-1]
    A, BX, zero = family.A(theta), family.B(theta) @ X, np.zeros((n, n))
    A_j = differences(family.A, theta) + [zero] * len(beta)
    b_j = differences(lambda t: family.B(t) @ X @ beta, theta) + list(BX.T)
    G = [matrix @ np.linalg.inv(A) for matrix in A_j]
    c = [g @ BX @ beta - vector for g, vector in zip(G, b_j, strict=True)]
    H = [matrix.T + A.T @ g for matrix, g in zip(A_j, G, strict=True)] + [-A.T / s]
    h = [A.T @ vector for vector in c] + [np.zeros(n)]
    flat = np.array(H).reshape(len(H), -1)
    U = (np.array(h) @ np.array(h).T + s * flat @ flat.T) / s**2
    matrices = [-A @ matrix / s**2 for matrix in H] + [-g / s for g in G] + [np.eye(n) / (2 * s**2)]
    vectors = [-A @ vector / s**2 for vector in h] + [-vector / s for vector in c] + [np.zeros(n)]
    C = form_covariance(matrices, vectors, s, *error_moments(A @ y - BX @ beta, s))
    q = len(U)
    V = form_covariance(matrices[q:], vectors[q:], s)
    U_inv, V_inv, rest = np.linalg.inv(U), np.linalg.inv(V), np.linalg.inv(V[d:, d:])
    Xi = np.zeros((q, 2 * q))
    Xi[:d, :q], Xi[d:, :q], Xi[d:, q + d :] = U_inv[:d], -rest @ V[d:, :d] @ U_inv[:d], rest
    return {"qsm": U_inv @ C[:q, :q] @ U_inv, "qmle": V_inv @ C[q:, q:] @ V_inv, "improved": Xi @ C @ Xi.T}


def assert_same_covariance(actual, expected, tolerance):
    spread = np.sqrt(np.diagonal(expected))
    assert np.abs((np.asarray(actual) - expected) / np.outer(spread, spread)).max() < tolerance


def left_out(X, errors):
    """Least-squares residuals, each divided by one less its leverage."""
    hat = X @ np.linalg.pinv(X)
    return (errors - hat @ errors) / (1 - hat.diagonal())


def unequal_moments(matrices, vectors, residuals):
    """The covariance and mean of ε'Mε + b'ε − v̄ tr M, from `residuals` with a row for each unit."""
    units, periods = residuals.shape
    blocks = np.array([(m + m.T) / 2 for m in matrices]).reshape(-1, units, periods, units, periods)
    pairs = np.einsum("it,mitjs,js->mij", residuals, blocks, residuals)
    own = np.einsum("mii->mi", pairs)
    variances = (residuals**2).sum(1)
    excess = own / variances * (variances - variances.mean())
    single = (np.array(vectors).reshape(-1, units, periods) * residuals).sum(2) + excess
    flat = pairs.reshape(len(pairs), -1)
    return 2 * (flat @ flat.T - own @ own.T) + single @ single.T, excess.sum(1)


def within(units, periods, effects):
    """The projection that removes a panel's effects, for rows that run unit by unit."""
    return np.kron(np.eye(units) - (effects == "twoway") / units, np.eye(periods) - 1 / periods)


def correlated_panel(effects, units=60, periods=4, seed=0, lam=0.4, rho=0.0):
    """A table, W, y and X. Each unit's errors are a random walk with a variance of its own."""
    rng = np.random.default_rng(seed)
    W = network(units, seed) + np.roll(np.eye(units), 1, 1)
    W /= W.sum(1, keepdims=True)
    x = rng.normal(size=(units, periods)).cumsum(1)
    errors = rng.normal(size=(units, periods)).cumsum(1) * rng.uniform(0.3, 1.5, (units, 1))
    shifts = rng.normal(size=(units, 1)) + np.arange(periods) * (effects == "twoway")
    y = solve(W, lam, x + shifts + solve(W, rho, errors)).ravel()
    unit, period = np.divmod(np.arange(len(y)), periods)
    return pd.DataFrame({"unit": unit, "period": period, "y": y, "x": x.ravel()}), W, y, x.reshape(-1, 1)


def with_hubs(n, seed=0, hubs=3, shocks=0.0):
    """A sparse W in which each unit names two others and one of the first `hubs`, and each unit's shock.

    The followers of the first three hubs have `shocks` times 1, −1 and 0.
    """
    rng = np.random.default_rng([seed, 11])
    followed = rng.integers(0, hubs, n)
    rows, columns = np.tile(np.arange(n), 3), np.r_[rng.integers(0, n, 2 * n), followed]
    links = sp.csr_array((1.0 * (rows != columns), (rows, columns)), (n, n)) > 0
    return sp.csr_array(links / links.sum(axis=1)[:, None]), shocks * np.array([1, -1, 0])[followed % 3]


def unit_weights(*matrices):
    """The preconditioner's diagonal."""
    return 1 / (1 + sum((matrix**2).sum(0) for matrix in matrices))


def preconditioned(family, weights):
    """The model of y/√weights, whose plain score-matching loss is the preconditioned loss of y."""
    return Family(lambda theta: family.A(theta) * np.sqrt(weights), family.B, family.theta)
