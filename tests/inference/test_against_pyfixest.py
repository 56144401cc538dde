"""Least squares and non-spatial 2SLS give pyfixest's estimates, clustered errors and p-values."""

import dense
import numpy as np
import pandas as pd
import pytest

import sarscore

pytestmark = pytest.mark.usefixtures("quiet")

UNITS, PERIODS = 64, 14
WEIGHTS = sarscore.Weights(dense.lattice(8), ids=range(UNITS))


def simulate():
    """Simulated rows, in no order, with shocks by unit and by period in the regressors and the errors."""
    random, shape = np.random.default_rng(0), (UNITS, PERIODS)

    def series():
        return random.normal(size=shape).cumsum(1) / 2 + random.normal(size=(UNITS, 1)) * random.normal(
            size=PERIODS
        )

    unit, year = np.indices(shape)
    x, q, errors = series(), series(), series()
    z = q + errors + random.normal(size=shape)
    columns = {"id": unit, "year": 1990 + year, "x": x, "q": q, "z": z, "y": 0.1 * x - 0.1 * z + errors}
    columns |= {"w": random.uniform(0.3, 3, shape), "region": unit // 2}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}).sample(
        frac=1, random_state=0
    )


COMPLETE = simulate()
FEATURES = ["weights", "gaps", "two-way", "trends", "lags"]


@pytest.mark.parametrize("cluster", [["id"], ["region"], ["id", "year"]], ids="+".join)
@pytest.mark.parametrize("estimator", ["ols", "2sls"])
@pytest.mark.parametrize("features", [[], *([each] for each in FEATURES), FEATURES], ids="+".join)
def test_estimates_errors_and_pvalues(features, estimator, cluster):
    import pyfixest

    table = COMPLETE
    if "gaps" in features:  # absent rows, and blank cells
        table = table[60:].assign(
            y=table.y.mask(table.index % 41 == 0), x=table.x.mask(table.index % 43 == 0)
        )
    options = {"effects": "twoway" if "two-way" in features else "unit", "estimator": estimator}
    options |= {"case_weights": "w"} if "weights" in features else {}
    if estimator == "2sls":
        options |= {"model": "slx", "durbin": [], "endog": "z", "instruments": "q"}
    formula = "y ~ x + z" + " + L(x, 1)" * ("lags" in features) + " | id[year]" * ("trends" in features)
    ours = sarscore.fit(
        formula, table, WEIGHTS, id="id", time="year", cov="cluster", cluster=cluster, **options
    )

    # pyfixest gets the lag by a merge and the trends as columns, less the one that period effects hold.
    table = table.merge(
        table[["id", "year", "x"]].assign(year=table.year + 1).rename(columns={"x": "before"}), how="left"
    )
    slopes = range("two-way" in features, UNITS) if "trends" in features else []
    trends = pd.DataFrame({f"t{unit}": (table.id == unit) * (table.year - 1996.0) for unit in slopes})
    terms = ["x", *["z"] * (estimator == "ols"), *["before"] * ("lags" in features), *trends]
    parts = [
        " + ".join(terms),
        "id" + " + year" * ("two-way" in features),
        *["z ~ q"] * (estimator == "2sls"),
    ]
    theirs = pyfixest.feols(
        "y ~ " + " | ".join(parts),
        table.join(trends),
        vcov={"CRV1": "+".join(cluster)},
        weights=options.get("case_weights"),
        demeaner=pyfixest.MapDemeaner(fixef_tol=1e-13),
    )
    names = {"x": "x", "z": "z"} | ({"L(x, 1)": "before"} if "lags" in features else {})
    for found, expected in [
        (ours.params, theirs.coef()),
        (ours.std_errors, theirs.se()),
        (ours.pvalues, theirs.pvalue()),
    ]:
        np.testing.assert_allclose(found[list(names)], expected[list(names.values())], rtol=1e-6, atol=1e-12)
    assert ours.nobs == len(theirs.resid())
