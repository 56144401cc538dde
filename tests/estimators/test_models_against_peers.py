"""Panels, CAR, SMA, case weights and tests, against splm, spatialreg and dense formulas on real data."""

import json
from functools import cache, partial

import numpy as np
import pandas as pd
import panels
import pytest
import scipy.sparse as sp
from reference import SHARED

import sarscore

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")

PEERS = SHARED / "peers"


@cache
def case(name):
    if not PEERS.is_dir():
        pytest.skip("../shared/data/peers is missing")
    return json.loads((PEERS / "reference.json").read_text())["cases"][name]


@cache
def data(name, normalize="row"):
    folder = (SHARED if name == "columbus" else PEERS) / name
    table = pd.read_csv(next(path for path in folder.glob("*.csv") if path.stem in ("nodes", "panel")))
    weights = sarscore.read_weights(folder / "edges.csv", directed=True, normalize=normalize)
    return table.assign(inverse=1 / table.get("LSTAT", 1)), weights


def fit(entry, normalize="row", weights=None, **options):
    table, own = data(entry["data"], normalize)
    stated = {key: entry[key] for key in ("model", "time", "effects") if key in entry}
    options = {"estimator": "qmle", "cov": "gaussian"} | stated | options
    return sarscore.fit(options.pop("formula", entry["formula"]), table, weights or own, id="id", **options)


def gaps(result, entry):
    """The estimates' gaps in standard errors, and the standard errors' relative gaps."""
    params, errors = pd.Series(entry["params"]), pd.Series(entry["std_errors"])
    return ((result.params[params.index] - params) / errors).abs(), (
        result.std_errors[errors.index] / errors - 1
    ).abs()


def assert_matches(result, entry):
    estimates, errors = gaps(result, entry)
    assert estimates.max() < 0.01 and errors.max() < 0.05, (estimates, errors)


@pytest.mark.parametrize("source", ["cigar", "produc"])
@pytest.mark.parametrize("model", ["error", "lag", "sac"])
@pytest.mark.parametrize("suffix", ["", "_leeyu"])
def test_fixed_effects(source, model, suffix):
    entry = case(f"c.{source}.fe_{model}{suffix}.splm")
    assert_matches(fit(entry), entry)


def test_two_way_effects():
    entry = case("c.cigar.sdm_twoway_transformed.dense")
    assert_matches(fit(entry), entry)


def test_period_dummies_give_the_direct_approach():
    entry = case("c.cigar.sdm_twoway_direct.dense")
    result = fit(entry, effects="unit", formula=entry["formula"] + " + C(year)", durbin="logp + logy")
    assert_matches(result, entry)


@pytest.mark.parametrize(("name", "effects"), [("re_error", "random"), ("re_error_kkp_ml", "random_kkp")])
def test_random_effects_with_spatial_errors(name, effects):
    entry = case(f"c.produc.{name}.splm")
    result = fit(entry, effects=effects)
    assert_matches(result, entry)
    assert result.loglik == pytest.approx(entry["loglik"], abs=1e-3)


@pytest.mark.parametrize("name", ["re_lag", "re_sac"])
def test_random_effects_with_a_lag(name):
    """splm's standard errors of β take λ as known; ours do so once it is conditioned on."""
    entry = case(f"c.produc.{name}.splm")
    result = fit(entry)
    estimates, errors = gaps(result, entry)
    assert estimates.max() < 0.01 and result.loglik == pytest.approx(entry["loglik"], abs=1e-3)
    terms = [term for term in entry["params"] if term not in ("lambda", "rho", "phi")]
    cov = result.cov
    given_lambda = np.sqrt(
        np.diag(cov.loc[terms, terms]) - cov.loc[terms, "lambda"] ** 2 / cov.loc["lambda", "lambda"]
    )
    np.testing.assert_allclose(given_lambda, [entry["std_errors"][term] for term in terms], 0.05)
    spatial = ["lambda", "phi"] if name == "re_lag" else ["phi"]
    assert errors[spatial].max() < 0.05, errors


def test_the_combined_model_has_the_curvature_of_the_dense_likelihood():
    """splm's 0.0087 for λ is half of what its own likelihood gives."""
    entry = case("c.produc.re_sac.splm")
    result, (table, weights) = fit(entry), data("produc")
    table = table.set_index(["id", "year"]).loc[weights.ids]
    X = np.column_stack([np.ones(816), np.log(table[["pcap", "pc", "emp"]]), table.unemp])
    profile = partial(panels.profile, weights.to_scipy().toarray(), np.log(table.gsp.to_numpy()), X, "random")
    expected = panels.curvature_errors(profile, result.params.to_numpy()[:3], [1e-3, 1e-3, 5e-2])
    np.testing.assert_allclose(result.std_errors[:3], expected, 5e-3)


@pytest.mark.parametrize("name", ["sar_unit_uncorrected", "sdm_twoway_uncorrected", "sdm_twoway_corrected"])
def test_dynamic_panels(name):
    entry = case(f"d.cigar.{name}.dense")
    result = fit(entry, dynamic=True, correct_bias="uncorrected" not in name)
    assert_matches(result, entry)
    for horizon, rows in entry.get("effects_at_estimate", {}).items():
        impacts = result.impacts(horizon=horizon.removesuffix("_run"))
        np.testing.assert_allclose(impacts[["direct", "indirect", "total"]], pd.DataFrame(rows).T, 1e-3)


def test_the_largest_root_and_the_corrected_variance():
    entry = case("d.cigar.sdm_twoway_corrected.dense")
    roots = fit(entry, dynamic=True, correct_bias=False).diagnostics().estimate["unit_root"]
    assert roots == pytest.approx(entry["largest_root_before_correction"], 1e-5)
    assert fit(entry, dynamic=True).params["sigma2"] == pytest.approx(entry["sigma2"], 1e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("boston.car_binary", {"normalize": "none"}),
        ("boston.car_degree_weighted", {}),
        ("boston.car_symmetric", {}),
        ("boston.sma", {}),
        ("boston.sem_case_weights", {"case_weights": "inverse"}),
        ("elect80.sem_case_weights", {"case_weights": "pc_income"}),
    ],
)
def test_other_errors(name, options):
    entry = case(f"g.{name}")
    if name.endswith("symmetric"):
        links = data("boston", "none")[1]
        scale = sp.diags_array(links.to_scipy().sum(1) ** -0.5)
        options = {"weights": sarscore.Weights(scale @ links.to_scipy() @ scale, links.ids, "none")}
    result = fit(entry, **options)
    estimates, errors = gaps(result, entry)
    # On elect80 the peer took ρ's error from the observed information, which is 5.4% from the expected.
    assert estimates.max() < 0.01 and errors.drop(["rho"] * name.startswith("elect80")).max() < 0.05
    assert result.params["sigma2"] == pytest.approx(entry["sigma2"], 1e-4)
    assert result.loglik == pytest.approx(entry["loglik"], abs=1e-3)


@pytest.mark.parametrize("source", ["boston", "columbus"])
def test_likelihood_ratio_and_hausman_tests(source):
    entry = case(f"g.{source}.lr_tests")
    fits = {model: fit(entry, model=model, cov=None) for model in ("sar", "sem", "sdm", "sdem", "sac")}
    fits |= {"ols": fit(entry, estimator="ols"), "slx": fit(entry, model="slx", estimator="ols")}
    for pair, expected in entry["tests"].items():
        test = sarscore.lr_test(*(fits[model] for model in pair.split("_vs_")))
        assert test.to_dict() == pytest.approx(expected, rel=1e-4, abs=1e-12)
    for model, expected in case(f"g.{source}.hausman")["tests"].items():
        test = fits[model].diagnostics().loc["hausman", ["statistic", "df", "pvalue"]]
        assert test.to_dict() == pytest.approx(expected, rel=1e-3)
