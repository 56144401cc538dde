"""A small simulated panel, and a fitted model's predictions from dense matrices. Rows run unit by unit."""

import dense
import numpy as np
import pandas as pd

import sarscore

UNITS, PERIODS, LATER = 25, 5, 2
LINKS = (dense.lattice(5).toarray() > 0).astype(float)
W = LINKS / LINKS.sum(1, keepdims=True)
IDS = [f"u{unit:02}" for unit in np.random.default_rng(1).permutation(UNITS)]
WEIGHTS = sarscore.Weights(LINKS, ids=IDS)
GAPS = [3, 17, 18, 41, 66, 90, 124]


def simulated(seed=0):
    """The fitted periods, and the later ones. `w` and `moves` change over time; `size` and `side` do not."""
    rng = np.random.default_rng(seed)
    shape = (UNITS, PERIODS + LATER)
    units, years = np.indices(shape)
    x, w, g = rng.normal(size=shape), rng.uniform(0.5, 2, shape), rng.integers(0, 3, shape)
    rest = 1.5 * rng.normal(size=(UNITS, 1)) + 0.3 * g + rng.normal(size=shape)
    columns = {"id": np.array(IDS)[units], "year": 2000 + years, "x": x, "w": w, "g": g}
    columns |= {"y": np.linalg.solve(np.eye(UNITS) - 0.4 * W, x + rest), "one": np.ones(shape)}
    columns |= {"size": w[:, :1] + 0 * w, "side": units % 2, "moves": rng.integers(0, 2, shape)}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    table["state"] = "state " + table.id
    is_fitted = table.year < 2000 + PERIODS
    return table[is_fitted].reset_index(drop=True), table[~is_fitted].reset_index(drop=True)


def fit(formula, table, weights=WEIGHTS, **options):
    return sarscore.fit(formula, table, weights, id="id", time="year", **options)


class DensePanel:
    """Sy = trend + effects + u on all the rows of `table`, at a fit's estimates. Variances are over σ²."""

    def __init__(self, params, table, options, W=W):
        self.params, self.table, self.options = params, table, options
        self.lag = np.kron(W, np.eye(len(table) // UNITS))
        identity = np.eye(len(table))
        self.S = identity - self.by_row("lambda")[:, None] * self.lag
        self.spread = np.linalg.inv(self.S)
        weights = table[options["case_weights"]].to_numpy() if "case_weights" in options else 1
        variances = np.diag(self.by_row("variance_ratio", 1.0) / weights)
        rho = self.by_row("rho")[:, None] * self.lag
        self.R = np.linalg.inv(identity + rho) if options.get("model") == "sma" else identity - rho
        back = np.linalg.inv(self.R)
        self.variance = back @ variances @ back.T
        if options.get("model") == "car":
            self.variance = np.linalg.inv((self.lag > 0).sum(1)[:, None] * self.R)
        dummies = np.kron(np.eye(UNITS), np.ones((len(table) // UNITS, 1)))
        self.random = np.sqrt(params.get("phi", 0.0)) * dummies
        if options.get("effects") == "random_kkp":
            self.random = back @ self.random
        x = table.x.to_numpy()
        self.trend = self.by_row("Intercept") + self.by_row("x") * x + self.by_row("W_x") * (self.lag @ x)

    def by_row(self, name, default=0.0):
        """A parameter's value in each row's regime."""
        shared, regimes = self.params.get(name, default), self.options.get("regimes")
        if regimes is None:
            return np.full(len(self.table), shared)
        return np.array([self.params.get(f"{name}|{regimes}={each}", shared) for each in self.table[regimes]])

    def effects_map(self, dummies, no_y, no_x):
        """The matrix that takes Sy − trend to the GLS fixed effects and the standardised random ones."""
        seen = self.spread[~no_y]
        free = seen @ np.column_stack([dummies, np.eye(len(no_y))[:, no_x]])
        precision = np.linalg.inv(seen @ (self.variance + self.random @ self.random.T) @ seen.T)
        root = np.linalg.cholesky(precision).T
        solution = np.linalg.pinv(root @ free, 1e-10) @ root
        predicted = (seen @ self.random).T @ precision @ (np.eye(len(seen)) - free @ solution)
        return np.vstack([solution[: dummies.shape[1]], predicted]) @ seen

    def best(self, trend, unseen, further=0.0):
        """E[y | the other rows] and its variance, for known effects. `further` adds to Var u."""
        mean, covariance = self.spread @ trend, self.spread @ (self.variance + further) @ self.spread.T
        gain = covariance[unseen][:, ~unseen] @ np.linalg.inv(covariance[~unseen][:, ~unseen])
        left = covariance[unseen][:, unseen] - gain @ covariance[~unseen][:, unseen]
        of_trend = self.spread[unseen] - gain @ self.spread[~unseen]
        return mean[unseen] + gain @ (self.table.y.to_numpy() - mean)[~unseen], left.diagonal(), of_trend


def dummies_of(table, factors, fitted):
    """A column for each level that `fitted` has of each factor."""
    blocks = [table[name].to_numpy()[:, None] == np.unique(fitted[name]) for name in factors]
    return np.column_stack([np.zeros((len(table), 0)), *blocks])
