"""Dense transcriptions of the estimators for missing values and absorbed effects."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.optimize
from dense import differences, least_squares


def off(Z):
    basis = scipy.linalg.orth(Z / np.maximum(np.linalg.norm(Z, axis=0), 1e-300), 1e-9)
    return np.eye(len(Z)) - basis @ basis.T


def dummies(*factors):
    return np.column_stack([codes[:, None] == np.unique(codes) for codes in factors]).astype(float)


@dataclass
class Case:
    """y and X are NaN where they are missing, and X has its lagged columns."""

    family: object
    y: np.ndarray
    X: np.ndarray
    factors: list = field(default_factory=list)

    def __post_init__(self):
        self.m, self.r = np.isnan(self.y), np.isnan(self.X).any(1)
        self.y0, self.X0, self.n = np.nan_to_num(self.y), np.nan_to_num(self.X), len(self.y)
        self.means = np.column_stack([np.eye(self.n)[:, self.r], *(dummies(each) for each in self.factors)])

    def Z(self, theta):
        return np.column_stack([self.family.A(theta)[:, self.m], self.family.B(theta) @ self.means])

    def completed(self, theta):
        """β, the errors, and ε as a function of θ with every unknown held at its fitted value."""
        A, B, p, m = self.family.A, self.family.B, self.X.shape[1], self.m.sum()
        columns = np.column_stack([self.Z(theta), B(theta) @ self.X0])
        fitted = np.linalg.lstsq(columns, A(theta) @ self.y0, rcond=1e-11)[0]
        y = self.y0.copy()
        y[self.m] = -fitted[:m]
        mean = np.column_stack([self.means, self.X0]) @ fitted[m:]
        return fitted[len(fitted) - p :], y, lambda at: A(at) @ y - B(at) @ mean

    def adjusted_score(self, theta):
        Q = off(np.column_stack([self.Z(theta), self.family.B(theta) @ self.X0]))
        beta, _, errors = self.completed(theta)
        e, inverse = errors(theta), np.linalg.inv(self.family.A(theta))
        sigma2 = e @ e / Q.trace()
        pairs = zip(differences(errors, theta), differences(self.family.A, theta), strict=True)
        return (
            np.array([-e @ slope / sigma2 + np.trace(Q @ A_j @ inverse) for slope, A_j in pairs]),
            beta,
            sigma2,
        )

    def qmle(self, start):
        theta = scipy.optimize.fsolve(
            lambda at: self.adjusted_score(at)[0], start, xtol=1e-10, full_output=1
        )[0]
        _, beta, sigma2 = self.adjusted_score(theta)
        return np.r_[theta, beta, sigma2]

    def observed_density(self, theta):
        """The observed outcomes' mean is `design @ β`, and their precision is `precision / σ²`."""
        inverse = np.linalg.inv(self.family.A(theta))[~self.m]
        return inverse @ self.family.B(theta) @ self.X0, np.linalg.inv(inverse @ inverse.T)

    def restricted_likelihood(self, theta):
        """That of the observed outcomes, with the degrees of freedom of β taken off the score."""
        design, precision = self.observed_density(theta)
        root = np.linalg.cholesky(precision).T
        gap = root @ (self.y[~self.m] - design @ least_squares(root @ design, root @ self.y[~self.m]))
        return np.linalg.slogdet(root)[1], gap @ gap

    def two_sls(self, W, instruments):
        """The fixed point of 2SLS on the projected, filled-in data."""

        def once(values):
            theta, beta = values[:1], values[1:]
            Z, Q = self.Z(theta), off(self.Z(theta))
            y = self.y0.copy()
            gap = self.family.A(theta) @ y - self.X0 @ beta
            y[self.m] = -np.linalg.lstsq(Z, gap, rcond=1e-11)[0][: self.m.sum()]
            regressors = Q @ np.column_stack([W @ y, self.X0])
            fitted = regressors - off(Q @ instruments) @ regressors
            return least_squares(fitted, Q @ y), fitted, Q @ gap, Q

        values = np.r_[0.3, np.zeros(self.X.shape[1])]
        for _ in range(60):
            values, fitted, e, Q = once(values)
        sigma2 = e @ e / Q.trace()
        return np.r_[values, sigma2], sigma2 * np.linalg.inv(fitted.T @ fitted)
