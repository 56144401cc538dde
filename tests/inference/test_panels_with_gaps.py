"""A panel with gaps is still a panel: its units, periods and effects count as a complete one's do."""

import dense
import numpy as np
import pandas as pd
import pytest

import sarscore
from sarscore.estimators.registry import equations_at
from sarscore.estimators.settings import Settings
from sarscore.results.result import fitted_of

pytestmark = pytest.mark.usefixtures("quiet")

UNITS, PERIODS = 49, 6
W = dense.lattice(7).toarray()
WEIGHTS = sarscore.Weights(W, ids=range(UNITS))


def simulate(persistence, seed=0):
    """Simulated rows whose regressor and errors each follow their own last period."""
    random = np.random.default_rng(seed)
    x, errors = series = random.normal(size=(2, UNITS, PERIODS))
    for period in range(1, PERIODS):
        series[..., period] += persistence * series[..., period - 1]
    y = dense.solve(W, 0.4, x + random.normal(size=(UNITS, 1)) + errors)
    unit, year = np.indices(y.shape)
    table = pd.DataFrame({"id": unit.ravel(), "year": year.ravel(), "x": x.ravel(), "y": y.ravel()})
    return table.assign(region=table["id"] % 8)


def fit(table, formula="y ~ x", **options):
    return sarscore.fit(formula, table, WEIGHTS, id="id", time="year", **options)


COMPLETE = simulate(0.9)
WITH_GAPS = COMPLETE.sample(frac=0.9, random_state=0)


@pytest.mark.parametrize(("effects", "absorbed"), [("unit", "id"), ("time", "year"), ("twoway", "id + year")])
@pytest.mark.parametrize("cluster", ["id", "region", "year"])
def test_clustered_errors_count_the_effects_as_pyfixest_does(effects, absorbed, cluster):
    import pyfixest

    ours = fit(WITH_GAPS, effects=effects, estimator="ols", cov="cluster", cluster=cluster)
    demeaner = pyfixest.MapDemeaner(fixef_tol=1e-12)
    theirs = pyfixest.feols(f"y ~ x | {absorbed}", WITH_GAPS, vcov={"CRV1": cluster}, demeaner=demeaner)
    assert ours.std_errors["x"] == pytest.approx(theirs.se()["x"], rel=1e-6)


@pytest.mark.parametrize(
    "options", [{"estimator": "qmle"}, {"estimator": "robust"}, {"estimator": "2sls", "leverage": True}]
)
def test_one_absent_row_leaves_robust_errors_as_they_were(options):
    whole, less_one = (fit(table, cov="robust", **options) for table in (COMPLETE, COMPLETE.drop(index=100)))
    np.testing.assert_allclose(less_one.std_errors, whole.std_errors, rtol=0.1)
    assert "any correlation within a unit" in " ".join(str(less_one.summary()).split())
    assert whole.std_errors["x"] > 1.2 * fit(COMPLETE, estimator="qmle").std_errors["x"]


def test_robust_errors_are_the_dense_sum_over_units():
    """Σ_g (b_g'r_g + q_g − E q_g)² + 2 Σ_{g≠h} (r_g'M_gh r_h)², with q_g = r_g'M_gg r_g."""
    result = fit(WITH_GAPS, cov="robust")
    point = fitted_of(result).point()
    equations = equations_at("qmle", Settings(cov="robust"), point)
    influence = (point.to_parameters @ equations.influence(None)).numpy()
    images = equations.form.images(point.errors.new_tensor(np.eye(point.n)))
    members = np.eye(UNITS)[point.problem.rows.panel.units.codes.numpy()]
    by_unit = members * point.errors.numpy()
    for row, expected in zip(influence[:-1], result.std_errors, strict=False):
        M = sum(share * image.numpy() for share, image in zip(row, images, strict=True) if image is not None)
        pairs = by_unit.T @ M @ by_unit
        own = equations.form.linear.numpy() @ row @ by_unit + pairs.diagonal() - M.diagonal() @ members
        variance = own @ own + 2 * (np.square(pairs).sum() - np.square(pairs.diagonal()).sum())
        # The fit also allows for each unit's leverage, which here adds a few percent.
        assert 1 < expected / np.sqrt(variance) < 1.1


def test_probes_agree_with_exact_traces():
    exact, probed = (fit(WITH_GAPS, cov="robust", traces=traces) for traces in ("exact", "probes"))
    np.testing.assert_allclose(probed.std_errors, exact.std_errors, rtol=0.02)


def test_serial_correlation_uses_the_pairs_of_periods_that_are_there():
    result = fit(WITH_GAPS, missing="drop")
    errors = WITH_GAPS.assign(e=result.resids).pivot(index="id", columns="year", values="e")
    products, sizes = errors * errors.shift(axis=1), errors.count(axis=1)
    expected = products.count(axis=1) * errors.pow(2).sum(axis=1) / (sizes * (sizes - 1))
    by_unit = products.sum(axis=1) + expected
    found = result.diagnostics().statistic["serial_correlation"]
    assert found == pytest.approx(by_unit.sum() / np.linalg.norm(by_unit))
    assert any("correlated over time" in note for note in result.notes)


def test_independent_errors_pass_that_test():
    tables = (simulate(0, seed).sample(frac=0.8, random_state=seed) for seed in range(30))
    statistics = [fit(table, estimator="2sls", unmatched="drop").diagnostics().statistic for table in tables]
    assert abs(np.mean([each["serial_correlation"] for each in statistics])) < 3 / np.sqrt(30)


def test_the_test_of_equal_variances_allows_for_serial_correlation():
    tables = [simulate(0.9, seed).drop(index=seed) for seed in range(60)]
    pvalues = [fit(table, estimator="ols").diagnostics().pvalue["heteroskedasticity"] for table in tables]
    assert np.mean(np.array(pvalues) < 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(tables))
    whole = fit(simulate(0.9, 59), estimator="ols").diagnostics().pvalue["heteroskedasticity"]
    assert pvalues[-1] == pytest.approx(whole, abs=0.1)


@pytest.mark.parametrize("missing", ["drop", "marginalize"])
def test_robust_errors_of_2sls_are_those_clustered_by_unit(missing):
    options = {"estimator": "2sls", "missing": missing}
    robust, clustered = (
        fit(WITH_GAPS, **options, **cov) for cov in ({"cov": "robust"}, {"cov": "cluster", "cluster": "id"})
    )
    np.testing.assert_allclose(clustered.std_errors[:-1], robust.std_errors[:-1], rtol=0.01)


@pytest.mark.parametrize("table", [COMPLETE, WITH_GAPS], ids=["complete", "gaps"])
@pytest.mark.parametrize("name", ["unit", "period"])
def test_a_column_may_have_the_name_of_a_panel_s_own_effects(table, name):
    table = table.assign(shift=np.arange(len(table)) % 11)
    options = {"effects": "twoway", "estimator": "2sls", "cov": "cluster", "missing": "drop"}
    renamed = table.rename(columns={"year": name})
    found = sarscore.fit("y ~ x", renamed, WEIGHTS, id="id", time=name, cluster="shift", **options)
    np.testing.assert_allclose(found.std_errors, fit(table, cluster="shift", **options).std_errors)
    options |= {"id": table["id"], "time": table["year"], "cluster": table["region"]}
    named, plain = (
        sarscore.fit_arrays(table["y"], table[["x"]], WEIGHTS, absorb={key: table["shift"]}, **options)
        for key in (name, "shift")
    )
    np.testing.assert_allclose([named.params, named.std_errors], [plain.params, plain.std_errors])


def test_clustered_errors_of_2sls_give_back_what_the_gaps_mix_away():
    """Against the exact variance of the estimating equations under the true covariance of the errors."""
    present = np.sort(WITH_GAPS.index)
    memory = np.tril(0.9 ** np.subtract.outer(np.arange(PERIODS), np.arange(PERIODS)))
    truth, ratios = np.kron(np.eye(UNITS), memory @ memory.T), []
    for seed in range(40):
        result = fit(simulate(0.9, seed).loc[present], estimator="2sls", cov="robust")
        point = fitted_of(result).point()
        linear = equations_at("2sls", Settings(cov="robust"), point).linear
        shares = (linear.instruments @ (point.to_parameters @ linear.influence)[:2, :2].T).numpy()
        ratios.append(
            result.cov.to_numpy().diagonal()[:2] / (shares.T @ truth @ shares / point.sigma2).diagonal()
        )
    # Each fit's ratio has a spread of about a third, so their mean has one of about 0.05.
    assert 0.88 < np.mean(ratios) < 1.12
