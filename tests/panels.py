"""Dense Gaussian likelihoods, and small simulated panels. Rows run unit by unit."""

import dense
import numpy as np
import pandas as pd

import sarscore


def gls(S, covariance, y, X):
    """The log-likelihood of Sy = Xβ + u with Var u = σ² · covariance, at its best β and σ²; and those."""
    lower = np.linalg.cholesky(covariance)
    white = np.linalg.solve(lower, np.column_stack([X, S @ y]))
    beta = np.linalg.lstsq(white[:, :-1], white[:, -1], rcond=None)[0]
    sigma2 = np.mean((white[:, -1] - white[:, :-1] @ beta) ** 2)
    log_det = np.linalg.slogdet(S)[1] - np.log(lower.diagonal()).sum()
    return log_det - len(y) / 2 * (np.log(2 * np.pi * sigma2) + 1), beta, sigma2


def random_effects(W, T, effects, lam, rho, phi):
    """S, the covariance of the effects, and that of the rest."""
    identity = np.eye(len(W))
    spread = np.linalg.inv((identity - rho * W).T @ (identity - rho * W))
    of_effects = np.kron(phi * (spread if effects == "random_kkp" else identity), np.ones((T, T)))
    return np.kron(identity - lam * W, np.eye(T)), of_effects, np.kron(spread, np.eye(T))


def profile(W, y, X, effects, theta):
    S, of_effects, rest = random_effects(W, len(y) // len(W), effects, *theta)
    return gls(S, of_effects + rest, y, X)[0]


def slopes_and_curvature(function, point, steps):
    moves, centre = np.diag(steps), function(point)
    up, down = (np.array([function(point + sign * move) for move in moves]) for sign in (1, -1))
    bends = np.diag(up + down - 2 * centre)
    for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
        corners = function(point + moves[i] + moves[j]) + function(point - moves[i] - moves[j]) - 2 * centre
        bends[i, j] = bends[j, i] = (corners - bends[i, i] - bends[j, j]) / 2
    return (up - down) / 2 / steps, bends / np.outer(steps, steps)


def curvature_errors(loglik, point, steps):
    """The standard errors from a log-likelihood's curvature, once the point is shown to be its maximum."""
    slopes, curvature = slopes_and_curvature(loglik, point, np.broadcast_to(steps, len(point)))
    errors = np.sqrt(np.linalg.inv(-curvature).diagonal())
    assert (np.abs(np.linalg.solve(curvature, slopes)) < 2e-3 * errors).all()
    return errors


def lattice(side):
    """A dense row-normalised lattice, and the same as weights with ids."""
    W = dense.lattice(side).toarray()
    return W, sarscore.Weights(W, ids=range(side**2))


def long_table(**columns):
    """From (units, periods) arrays."""
    units, years = np.indices(next(iter(columns.values())).shape)
    flat = {name: values.ravel() for name, values in columns.items()}
    return pd.DataFrame({"unit": units.ravel(), "year": 2000 + years.ravel(), **flat})
