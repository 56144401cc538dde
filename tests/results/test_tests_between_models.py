import numpy as np
import panels
import pytest
from reference import load

import sarscore
from sarscore import SarscoreError

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")

FORMULA, TABLE, WEIGHTS, _ = load("columbus")


def fit(formula=FORMULA, table=TABLE, weights=WEIGHTS, **options):
    return sarscore.fit(formula, table, weights, id="id", **{"estimator": "qmle"} | options)


def test_spatialregs_values_on_columbus():
    sem, sdm = fit(model="sem"), fit(model="sdm")
    assert sarscore.lr_test(sem, sdm).to_list() == pytest.approx([4.278176, 2, 0.1177622], 1e-5)
    assert sarscore.lr_test(fit(), fit(estimator="ols")).statistic == pytest.approx(8.417918, 1e-5)
    assert sem.diagnostics().statistic["hausman"] == pytest.approx(5.166557, 1e-5)


def test_the_wald_form_of_the_common_factor_test():
    result = fit(model="sdm")
    lam, _, *beta, first, second, _ = result.params
    gaps = np.array([first, second]) + lam * np.array(beta)
    slopes = np.array([[beta[0], 0, lam, 0, 1, 0, 0], [beta[1], 0, 0, lam, 0, 1, 0]])
    expected = gaps @ np.linalg.solve(slopes @ result.cov.to_numpy() @ slopes.T, gaps)
    assert result.diagnostics().statistic["common_factor"] == pytest.approx(expected)
    assert "common_factor" not in fit(model="sdm", durbin="INC").diagnostics().index


def test_a_restriction_need_not_keep_the_names():
    assert sarscore.lr_test(fit("CRIME ~ I(INC + HOVAL)"), fit()).df == 1


@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ({}, {"model": "sem"}, "Neither fit"),
        ({}, {"model": "sdem"}, "Neither fit"),
        ({"model": "sma"}, {"model": "sac"}, "Neither fit"),
        ({"model": "sem"}, {"model": "sdm", "durbin": "INC"}, "Neither fit"),
        ({"formula": "CRIME ~ I(INC**2)"}, {}, "Neither fit"),
        (
            {"weights": sarscore.Weights(WEIGHTS.to_scipy().T > 0.3, WEIGHTS.ids)},
            {"model": "sdm"},
            "Neither fit",
        ),
        ({"estimator": "improved"}, {"model": "sdm"}, 'estimator="qmle"'),
        ({"table": TABLE.assign(CRIME=TABLE.CRIME + 1)}, {"model": "sdm"}, "same response"),
        ({"estimator": "ols"}, {"model": "car"}, "weight their rows differently"),
    ],
)
def test_fits_that_are_not_nested_are_refused(small, large, message):
    with pytest.raises(SarscoreError, match=message):
        sarscore.lr_test(fit(**small), fit(**large))


@pytest.mark.parametrize(
    ("lam", "rho", "slope", "noted"), [(-0.5, 0.7, 1, True), (0.3, 0.3, 0.2, True), (0.3, 0.3, 2, False)]
)
def test_the_note_that_lambda_and_rho_are_hard_to_tell_apart(lam, rho, slope, noted):
    _, weights = panels.lattice(20)
    x, errors = np.random.default_rng(0).normal(size=(2, 400))
    y = sarscore.models.SAC(1, lam, rho, [slope]).simulate(x, weights, errors)
    notes = sarscore.fit_arrays(y, x, weights, model="sac").notes
    assert any("hard to tell apart" in note for note in notes) == noted
