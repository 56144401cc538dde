"""GS2SLS and HAC errors against spreg 1.9.0 and sphet 2.1-1, on real data."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import spreg
from libpysal.weights import full2W
from reference import SHARED, load

import sarscore

pytestmark = pytest.mark.filterwarnings("ignore:The edge list never names")

PEERS = SHARED / "peers"
GS2SLS = [
    *(
        f"{data}.{case}"
        for data in ("boston", "elect80", "south")
        for case in ("combo_het", "combo_hom", "error_het", "lag_white")
    ),
    "boston.combo_het.sphet",
    "elect80.combo_het.sphet",
    "elect80.endog_error_het",
    "south.lag",
    "boston.combo_het_iterated",
    "boston.error_het_iterated",
]


@cache
def cases():
    if not PEERS.is_dir():
        pytest.skip("../shared/data/peers is missing")
    return json.loads((PEERS / "reference.json").read_text())["cases"]


def check(key, **options):
    case = cases()[key]
    folder = PEERS / case["data"]
    weights = sarscore.read_weights(
        folder / "edges.csv", directed=True, normalize=case.get("normalize", "row")
    )
    options |= {name: case[name] for name in ("endog", "instruments") if name in case}
    result = sarscore.fit(case["formula"], folder / "nodes.csv", weights, id="id", **options)
    for ours, theirs in ((result.params, case["params"]), (result.std_errors, case["std_errors"])):
        np.testing.assert_allclose(ours[list(theirs)], pd.Series(theirs), 1e-4)


@pytest.mark.parametrize("name", GS2SLS)
def test_gs2sls(name):
    cov = "sandwich" if name.endswith(("hom", "lag")) else "robust"
    steps = 50 if name.endswith("iterated") else 1
    check(f"a.{name}", estimator="gs2sls", model=cases()[f"a.{name}"]["model"], cov=cov, steps=steps)


@pytest.mark.filterwarnings("ignore")
def test_an_endogenous_regressor_in_any_units():
    """spreg clips the last coefficient of its first step to ±0.9, taking it for λ, even when it is not.

    So its result for NOX² depends on the units. Ours does not, and is spreg's where nothing is clipped.
    """
    _, table, weights, id = load("boston")
    y, X = np.log(table[["CMEDV"]]).to_numpy(), table[["CRIM", "RM", "TAX"]].assign(L=np.log(table.LSTAT))
    outside, links = table[["INDUS", "ZN"]].to_numpy(), full2W(weights.to_scipy().toarray())
    peer = spreg.GM_Endog_Error_Het(y, X.to_numpy(), 100 * table[["NOX"]].to_numpy() ** 2, outside, links)
    result = sarscore.fit(
        "log(CMEDV) ~ CRIM + RM + TAX + log(LSTAT)",
        table,
        weights,
        id=id,
        model="sem",
        estimator="gs2sls",
        cov="robust",
        endog="I(NOX**2)",
        instruments="INDUS + ZN",
    )
    units = [1, 1, 1, 1, 1, 100, 1]
    np.testing.assert_allclose(result.params[:-1], np.roll(peer.betas[:, 0] * units, 1), 1e-4)
    np.testing.assert_allclose(result.std_errors[:-1], np.roll(peer.std_err * units, 1), 1e-4)


@pytest.mark.parametrize(("reach", "options"), [("fixed", {"bandwidth": 3.0}), ("knn12", {"nearest": 12})])
@pytest.mark.parametrize(("model", "estimator"), [("lag", "2sls"), ("lag", "gs2sls"), ("ols", "ols")])
def test_conley_errors(model, estimator, reach, options):
    check(
        f"b.boston.{model}_hac_{reach}",
        estimator=estimator,
        cov="hac",
        coordinates=["utm_x", "utm_y"],
        **options,
    )
