"""Case weights, trends and every law of the errors on the general path, against a dense adjusted score."""

import dense
import numpy as np
import pytest
import scipy.linalg
import torch
from dense_panel import GAPS, LINKS, PERIODS, UNITS, DensePanel, W, dummies_of, fit, simulated
from dense_projection import off

import sarscore
from sarscore.estimators.moments.independence import own_problem
from sarscore.estimators.moments.zero_diagonal import ZeroDiagonals
from sarscore.problem.projection import directions
from sarscore.results.result import fitted_of

pytestmark = pytest.mark.usefixtures("quiet")

TABLE = simulated()[0]
ROWS = np.eye(len(TABLE))
BLANK = [8, 52, 77]


def adjusted_score(result, build, y, fixed, no_y, no_x):
    """The score of each spatial parameter in standard errors, β, and σ². `build` gives S and Var u / σ²."""
    names = list(result._record.spatial)

    def at(theta):
        S, variance = build(result.params.to_dict() | dict(zip(names, theta, strict=True)))
        return S, np.linalg.inv(np.linalg.cholesky(variance))

    theta = result.params[names].to_numpy()
    S, root = at(theta)
    unknown = np.column_stack([fixed, np.eye(len(y))[:, no_x], S[:, no_y]])
    coefficients = np.linalg.lstsq(root @ unknown, root @ S @ y, rcond=1e-10)[0]
    filled, split = y.copy(), unknown.shape[1] - len(no_y)
    filled[no_y] -= coefficients[split:]
    mean, Q = unknown[:, :split] @ coefficients[:split], off(root @ unknown)
    errors = Q @ root @ S @ y
    sigma2, scores = errors @ errors / np.trace(Q), []
    for step in 1e-6 * np.eye(len(theta)):
        (S_up, up), (S_down, down) = at(theta + step), at(theta - step)
        slope = (up @ (S_up @ filled - mean) - down @ (S_down @ filled - mean)) / 2e-6
        G = (up @ S_up - down @ S_down) / 2e-6 @ np.linalg.inv(root @ S)
        scores.append(np.trace(Q @ G) - errors @ slope / sigma2)
    return np.array(scores) * result.std_errors[names].to_numpy(), coefficients[0], sigma2


def assert_solves(result, *arguments):
    scores, slope, sigma2 = adjusted_score(result, *arguments)
    assert np.abs(scores).max() < 1e-4
    np.testing.assert_allclose(result.params[["x", "sigma2"]], [slope, sigma2], 1e-6)


@pytest.mark.parametrize("holes", ["none", "gaps", "blank y", "both"])
@pytest.mark.parametrize(
    ("after_bar", "options"),
    [
        ("", {"effects": "twoway", "case_weights": "size"}),
        ("g", {"model": "sac", "case_weights": "w"}),
        ("g", {"model": "car"}),
        ("g", {"model": "sma", "effects": "twoway"}),
        ("g", {"effects": "none"}),
        ("g", {"effects": "random"}),
        ("", {"effects": "random", "model": "sem", "case_weights": "w"}),
        ("g", {"effects": "random_kkp", "model": "sem"}),
        ("", {"effects": "twoway", "regimes": "side", "vary": "sigma2"}),
        ("id[year]", {"model": "sem", "case_weights": "w"}),
    ],
    ids=str,
)
def test_the_qmle_solves_the_dense_adjusted_score(after_bar, options, holes):
    gaps, blank = (
        rows if holes in (name, "both") else [] for name, rows in (("gaps", GAPS), ("blank y", BLANK))
    )
    table = TABLE.assign(y=TABLE.y.mask(TABLE.index.isin(blank))).drop(gaps)
    result = fit("y ~ x" + f" | {after_bar}" * bool(after_bar), table, estimator="qmle", **options)
    # An absent row has its unit's last weight, or else its next.
    known = TABLE.assign(
        w=table.w.reindex(TABLE.index).groupby(TABLE.id).transform(lambda w: w.ffill().bfill())
    )

    def build(params):
        panel = DensePanel(params, known, options)
        return panel.S, panel.variance + panel.random @ panel.random.T

    factors = {"unit": ["id"], "twoway": ["id", "year"]}.get(options.get("effects", "unit"), ["one"])
    fixed = [TABLE.x, dummies_of(TABLE, factors + ["g"] * (after_bar == "g"), TABLE)]
    if "[" in after_bar:
        fixed.append(dummies_of(TABLE, ["id"], TABLE) * (TABLE.year.to_numpy()[:, None] - 2000))
    assert_solves(result, build, TABLE.y.to_numpy(), np.column_stack(fixed), gaps + blank, gaps)


@pytest.mark.parametrize("effects", ["random", "random_kkp"])
def test_random_effects_where_units_enter_and_leave(effects):
    table = TABLE.drop(GAPS)
    lag = np.kron(LINKS, np.eye(PERIODS))[np.ix_(table.index, table.index)]
    lag, dummies = lag / lag.sum(1, keepdims=True), dummies_of(table, ["id"], table)

    def build(params):
        back = np.linalg.inv(np.eye(len(lag)) - params["rho"] * lag)
        shared = back @ dummies if effects == "random_kkp" else dummies
        return np.eye(len(lag)) - params["lambda"] * lag, back @ back.T + params["phi"] * shared @ shared.T

    result = fit("y ~ x", table, model="sac", effects=effects, missing="drop")
    assert_solves(result, build, table.y.to_numpy(), table[["x", "one"]].to_numpy(), [], [])


def test_period_effects_take_weights_whose_rows_do_not_sum_to_one():
    weights = sarscore.Weights(LINKS, ids=TABLE.id.unique(), normalize="spectral")
    lag = np.kron(LINKS / np.linalg.eigvalsh(LINKS)[-1], np.eye(PERIODS))
    fixed = np.column_stack([TABLE.x, dummies_of(TABLE, ["id", "year"], TABLE)])
    result = fit("y ~ x", TABLE, weights, effects="twoway")
    assert_solves(
        result, lambda params: (ROWS - params["lambda"] * lag, ROWS), TABLE.y.to_numpy(), fixed, [], []
    )


def test_with_gaps_each_regime_s_lag_has_its_own_unknown():
    options = {"regimes": "side", "vary": "lambda"}
    result, lag = fit("y ~ x", TABLE.drop(GAPS), **options), np.kron(W, np.eye(PERIODS))
    touched = [lag[:, GAPS] * (TABLE.side == side).to_numpy()[:, None] for side in (0, 1)]
    fixed = np.column_stack([TABLE.x, dummies_of(TABLE, ["id"], TABLE), *touched])
    assert_solves(
        result,
        lambda params: (DensePanel(params, TABLE, options).S, ROWS),
        TABLE.y.to_numpy(),
        fixed,
        [],
        GAPS,
    )


@pytest.mark.parametrize("options", [{}, {"case_weights": "w", "effects": "twoway"}], ids=str)
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | g + id[year]"])
def test_taking_the_orthogonal_columns_out_first_changes_nothing(monkeypatch, formula, options):
    """On a directed network of uneven degrees, with gaps and missing outcomes."""
    weights = sarscore.Weights(dense.network(UNITS, degree=3), ids=TABLE.id.unique())
    table = TABLE.assign(y=TABLE.y.mask(TABLE.index.isin(BLANK))).drop(GAPS)
    factored = fit(formula, table, weights, **options)
    monkeypatch.setattr(directions, "DENSE_LIMIT", 0)
    monkeypatch.setattr(directions, "_FACTORED_COLUMNS", 0)
    reduced = fit(formula, table, weights, **options)
    np.testing.assert_allclose(reduced.params, factored.params, 1e-6)
    np.testing.assert_allclose(reduced.resids, factored.resids, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {}),
        ("y ~ x", {"model": "sac"}),
        ("y ~ x | id[year]", {"model": "sem", "case_weights": "w"}),
    ],
    ids=str,
)
def test_with_gaps_the_robust_moments_join_no_two_rows_of_one_unit(formula, options):
    result = fit(formula, TABLE.drop(GAPS[:2]), estimator="robust", **options)
    point = fitted_of(result).point()
    assert point.problem is own_problem(fitted_of(result).problem, "robust")
    Q, same_unit = (
        point.project(torch.from_numpy(ROWS)),
        scipy.linalg.block_diag(*np.ones((UNITS, PERIODS, PERIODS))),
    )
    for product in ZeroDiagonals(point.problem).at(point.spatial):
        matrix = (Q @ product(Q)).numpy()
        assert np.abs(matrix * same_unit).max() < 1e-8 < np.abs(matrix).max()
    assert any("leaves out" in note for note in result.notes)


@pytest.mark.parametrize("after_bar", ["g", "g[z]"])
@pytest.mark.parametrize("weighted", [False, True])
def test_in_a_cross_section_the_robust_moment_keeps_a_zero_diagonal(after_bar, weighted):
    random, weights = np.random.default_rng(0), sarscore.Weights(dense.lattice(9), ids=range(81))
    table = TABLE[:81].assign(id=range(81), z=random.normal(size=81), g=np.arange(81) // 9)
    table = table.assign(y=table.y.mask(table.id == 40))
    options = {"case_weights": "w"} if weighted else {}
    result = sarscore.fit(
        f"y ~ x | {after_bar}", table, weights, id="id", estimator="robust", missing="marginalize", **options
    )
    point = fitted_of(result).point()
    Q = point.project(torch.eye(81, dtype=torch.float64))
    matrix = Q @ ZeroDiagonals(point.problem).at(point.spatial)[0](Q)
    assert matrix.diagonal().abs().max() < 1e-7 < matrix.abs().max()
