"""Simulated data with endogenous regressors, and two-stage least squares in dense algebra."""

import dense
import numpy as np
import pandas as pd

import sarscore

SIDE = 20
N = SIDE**2
LINKS = dense.lattice(SIDE).toarray()
W = LINKS / LINKS.sum(1, keepdims=True)
WEIGHTS = sarscore.Weights(LINKS, ids=range(N))


def simulate(seed=0):
    """d and e move with the errors, and z, q and r are their instruments. p is exp(d).

    Each outcome has λ = 0.4 and a coefficient of 1 on x and on d. `y_interacted` adds 0.5 on d where g is
    "b", and `y_durbin` adds 2 on Wd. `y_error` has ρ = 0.4 in place of λ.
    """
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(N, 5)), columns=["x", "z", "q", "r", "errors"])
    table = table.assign(id=range(N), g=random.choice(["a", "b"], N), school=random.integers(0, 40, N))
    table["w"], table["of_school"] = random.uniform(0.5, 2, N), random.normal(size=40)[table.school]
    table["d"] = table.z + table.q / 2 + 0.8 * table.errors + random.normal(size=N) / 2
    table["e"] = table.r - table.q - 0.5 * table.errors + random.normal(size=N) / 2
    table["block"] = table.id // 80 * 4 + table.id % SIDE // 5
    table["p"] = np.exp(table.d)
    mean = 1 + table.x + table.d + table.errors
    table["y_error"] = mean - table.errors + np.linalg.solve(np.eye(N) - 0.4 * W, table.errors)
    further = {"y": 0, "y_interacted": 0.5 * table.d * (table.g == "b"), "y_durbin": 2 * W @ table.d}
    return table.assign(
        **{name: np.linalg.solve(np.eye(N) - 0.4 * W, mean + each) for name, each in further.items()}
    )


TABLE = simulate()


def fit(formula, table=TABLE, **options):
    return sarscore.fit(formula, table, WEIGHTS, id="id", **options)


def lags(columns, powers, matrix=W):
    """The columns times W, W², and so on."""
    return [np.linalg.matrix_power(matrix, k + 1) @ column for k in range(powers) for column in columns]


def two_sls(y, regressors, instruments, robust=False, dof=None):
    """The estimates and their standard errors: White's, or with σ² the residuals' mean square."""
    X, Z = np.column_stack(regressors), np.column_stack(instruments)
    fitted = Z @ np.linalg.lstsq(Z, X, rcond=1e-10)[0]
    weights = np.linalg.pinv(fitted)
    estimates = weights @ y
    squares = np.asarray(y - X @ estimates) ** 2
    variances = squares if robust else np.full(len(y), squares.sum() / (dof or len(y)))
    return estimates, np.sqrt(weights**2 @ variances)
