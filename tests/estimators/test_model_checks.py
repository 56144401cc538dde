"""What every summary says of a model that misses something, and where its advice leads."""

import copy
import pickle
import re
from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from reference import SHARED, fit

import sarscore
from sarscore import SarscoreWarning
from sarscore.estimators.registry import ESTIMATORS
from sarscore.results.result import fitted_of

pytestmark = pytest.mark.usefixtures("quiet")

N = 3000
IDS = [f"user {unit:04}" for unit in range(N)]
SPATIAL = [name for name, each in ESTIMATORS.items() if each.is_spatial and name != "gs2sls"]


@cache
def three_hubs(shocks, periods=1, seed=0):
    """A shuffled table and its weights, with λ = 0.3. In a panel the shocks change sign each period."""
    (W, shared), rng = dense.with_hubs(N, seed, shocks=shocks), np.random.default_rng(seed)
    x, errors = rng.normal(size=(2, N, periods))
    y = term = 2 + x + errors + np.outer(shared, (-1) ** np.arange(periods))
    for _ in range(25):
        y = y + (term := 0.3 * W @ term)
    columns = {"id": np.repeat(IDS, periods), "year": np.tile(2001 + np.arange(periods), N)}
    table = pd.DataFrame(
        {**columns, "y": y.ravel(), "x": x.ravel(), "group": rng.integers(0, 20, N * periods)}
    )
    return table.sample(frac=1, random_state=0), sarscore.Weights(W, ids=IDS)


def note_on(result, words):
    return next((note for note in result.notes if words in note), None)


def advised(result, formula, table, weights, **options):
    """The fit that the note on hubs asks for."""
    dummies = result.hub_dummies()
    options |= dict(re.findall(r'(estimator)="(\w+)"', note_on(result, "The followers of")))
    terms, bar, effects = formula.partition("|")
    return sarscore.fit(
        f"{' + '.join([terms, *dummies])} {bar}{effects}", table.join(dummies), weights, **options
    )


def assert_finds_lambda(result):
    assert abs(result.params["lambda"] - 0.3) < 3 * result.std_errors["lambda"]
    assert not note_on(result, "The followers of")


@pytest.mark.parametrize("estimator", SPATIAL)
def test_every_estimator_names_the_hubs_and_its_advice_works(estimator):
    data, options = three_hubs(1.0), {"id": "id", "estimator": estimator}
    result = sarscore.fit("y ~ x", *data, **options)
    assert re.search(r"user 0000 \(z = \d", note := note_on(result, "The followers of"))
    assert re.search(r"user 0001 \(z = -\d", note)
    assert result.diagnostics().loc["hubs", "pvalue"] < 1e-6
    assert_finds_lambda(advised(result, "y ~ x", *data, **options))
    sound = sarscore.fit("y ~ x", *three_hubs(0.0), **options)
    assert not any("hub" in note for note in sound.notes)
    assert sound.hub_dummies().shape == (N, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "periods", "options"),
    [
        ("y ~ x | group", 1, {}),
        ("holes ~ x", 1, {"missing": "marginalize"}),
        ("y ~ x", 1, {"case_weights": "size", "cov": "robust"}),
        ("y ~ x", 1, {"cov": "cluster", "cluster": "group"}),
        ("y ~ x", 1, {"cov": "hac", "hops": 1}),
        ("y ~ 1 | x ~ q", 1, {}),
        ("y ~ x", 2, {"time": "year"}),
        ("y ~ x", 2, {"time": "year", "effects": "twoway", "cov": "robust"}),
        ("y ~ x", 2, {"time": "year", "effects": "random"}),
        ("holes ~ x", 3, {"time": "year"}),
    ],
)
def test_the_advice_works_with_other_features(formula, periods, options):
    table, weights = three_hubs(1.0, periods)
    noise = np.random.default_rng(1).normal(size=len(table))
    table = table.assign(
        holes=table.y.mask((noise > 1.3) & (table.id > IDS[2])), size=1 + table.group / 40, q=table.x + noise
    )
    result = sarscore.fit(formula, table, weights, id="id", **options)
    assert ("user 0001 in 2002" if periods > 1 else "user 0000 (") in note_on(result, "The followers of")
    assert_finds_lambda(advised(result, formula, table, weights, id="id", **options))


def test_the_statistic_is_that_of_the_definition():
    table, weights = three_hubs(0.5)
    result = sarscore.fit("y ~ x", table, weights, id="id", estimator="ols")
    terms = weights.to_scipy()[:, :3].toarray() * result.resids.sort_index().to_numpy()[:, None]
    pooled = np.square(weights.to_scipy()[:, :3].toarray()).sum(0) * np.mean(result.resids**2)
    z = terms.sum(0) / np.sqrt(np.maximum(np.square(terms).sum(0), pooled))
    assert result.diagnostics().loc["hubs", ["statistic", "df"]].tolist() == pytest.approx(
        [max(z, key=abs), 3]
    )


def test_dummies_for_arrays_are_named_by_position_and_none_is_collinear():
    table, weights = three_hubs(1.0)
    table, links = table.sort_index(), weights.to_scipy().tolil()
    links[:, 5] = links[:, [0]]  # a second hub with the same followers
    links.setdiag(0)
    links[0, 0] = links[5, 0] = links[0, 5] = 0
    X = np.column_stack([np.ones(N), table.x])
    result = sarscore.fit_arrays(table.y.to_numpy(), X, sp.csr_array(links) > 0, estimator="qmle")
    dummies = result.hub_dummies()
    assert "follows_1" in dummies and len({"follows_0", "follows_5"} & set(dummies)) == 1
    np.testing.assert_array_equal(dummies["follows_1"], links[:, [1]].toarray()[:, 0] > 0)


def test_a_robust_error_that_has_collapsed_is_not_printed():
    with pytest.warns(SarscoreWarning, match=r'may not hold.*smaller than the expected.*"preconditioned"'):
        robust = sarscore.fit("y ~ x", *three_hubs(1.0), id="id", cov="robust")
    plain = sarscore.fit("y ~ x", *three_hubs(1.0), id="id")
    assert robust.std_errors["lambda"] > 0.3 * plain.std_errors["lambda"]


def test_the_default_names_the_preconditioned_loss_only_where_hubs_cost_precision():
    assert note_on(sarscore.fit("y ~ x", *three_hubs(0.0), id="id"), 'Use estimator="preconditioned"')
    assert not sarscore.fit("y ~ x", *three_hubs(0.0), id="id", estimator="preconditioned").notes
    lattice = dense.lattice(50)  # where score matching is less precise too
    assert not note_on(sarscore.fit_arrays(*dense.sar_data(lattice, 0.7), lattice), "preconditioned")


@pytest.mark.parametrize("estimator", [*SPATIAL, "ols"])
def test_every_estimator_finds_dependence_that_is_left(estimator):
    W, rng = dense.lattice(45), np.random.default_rng(0)
    X = np.column_stack([np.ones(45**2), rng.normal(size=45**2)])
    y = dense.solve(W, 0.3, X @ [2, 2] + dense.solve(W, 0.4, rng.normal(size=45**2)))
    result = sarscore.fit_arrays(y, X, W, estimator=estimator)
    z = float(re.search(r"positively correlated \(Moran's z = ([\d.]+)", note := note_on(result, "Moran"))[1])
    assert z == pytest.approx(result.diagnostics().loc["moran", "statistic"], rel=0.05)
    for call in re.findall(r'model="\w+"(?: with estimator="\w+")?', note):
        options = {"estimator": estimator} | dict(re.findall(r'(\w+)="(\w+)"', call))
        assert sarscore.fit_arrays(y, X, W, **options).converged
    assert ('model="sar"' if estimator == "ols" else 'model="sac"') in note
    assert not note_on(sarscore.fit_arrays(y, X, W, model="sac"), "Moran")
    assert not note_on(sarscore.fit_arrays(y, X, W, cov="hac", hops=3), "Moran")


def test_a_bias_from_unequal_variances_is_not_taken_for_dependence():
    result = sarscore.fit_arrays(*dense.groups(0, count=6000), estimator="qmle")
    assert result.diagnostics().loc["moran", "pvalue"] < 0.01
    assert note_on(result, "look unequal") and not note_on(result, "Moran")


@pytest.mark.parametrize(
    ("name", "options"),
    [("elect80", {}), ("elect80", {"model": "sem"}), ("boston", {}), ("house", {"cov": "robust"})],
)
def test_the_note_on_disagreement_gives_the_value_of_the_qmle(name, options):
    value = re.search(r"the QMLE gives about (-?[\d.]+\d)", note_on(fit(name, **options), "disagree"))[1]
    assert abs(float(value) - fit(name, estimator="qmle", **options).params.iloc[0]) < 0.012


def test_notes_are_the_same_from_a_copy_that_has_lost_the_fits_own_work():
    table, weights = three_hubs(1.0)
    result = sarscore.fit_arrays(table.sort_index().y.to_numpy(), np.ones((N, 1)), weights, estimator="qmle")
    copies = [copy.deepcopy(result), pickle.loads(pickle.dumps(result))]
    assert copies[0].notes == copies[1].notes == result.notes != []


def test_only_the_latest_fit_keeps_its_own_work():
    first, second = (sarscore.fit("y ~ x", *three_hubs(1.0), id="id") for _ in range(2))
    assert fitted_of(first)._work is None and fitted_of(second)._work is not None
    assert first.notes == second.notes


@pytest.mark.slow
def test_crocodile_is_not_printed_as_if_it_held():
    folder = SHARED / "crocodile"
    if not folder.is_dir():
        pytest.skip("crocodile is not bundled, and ../shared/data/crocodile is missing")
    data = (
        "log(traffic) ~ log(degree)",
        folder / "nodes.csv",
        sarscore.read_weights(folder / "edges.csv.gz", directed=False),
    )
    result = sarscore.fit(*data, id="id", cov="robust")
    assert result.std_errors["lambda"] > 0.01 and "the QMLE gives about 0.62" in result.notes[0]
    for estimator in ("qmle", "robust"):
        result = sarscore.fit(*data, id="id", estimator=estimator)
        assert "11068" in note_on(result, "The followers of") and note_on(result, "Moran")
    (warning,) = sarscore.fit(*data, id="id", model="sac").warnings
    assert "neighbours' neighbours" in warning and "bounds=" not in warning
