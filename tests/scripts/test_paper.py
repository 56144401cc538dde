import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import sarscore

STUDIES = Path(__file__).parents[2] / "scripts" / "studies"


def load(name):
    return SimpleNamespace(**runpy.run_path(str(STUDIES / f"{name}.py")))


def test_the_papers_table_is_copied_consistently():
    for values in load("table1").PAPER.values():
        np.testing.assert_allclose(np.hypot(values["bias"], values["sd"]), values["rmse"], atol=0.011)


def test_table_1_is_near_the_papers_on_a_few_replications():
    table1 = load("table1")
    rows = table1.compare([1000], replications=50, seed=0, folder=None)
    assert rows["sd_gap"].max() < 3 / np.sqrt(2 * 50)  # three Monte Carlo errors
    assert rows["bias_gap"].max() < 3
    assert "(4.26)" in table1.estimates_table(rows).render("markdown")
    assert table1.agrees(rows.assign(sd_gap=0.11, rmse_gap=0.11))
    assert not table1.agrees(rows.assign(sd_gap=0.13, rmse_gap=0.11))


@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
def test_the_case_study_matches_the_workflow_done_by_hand():
    case = load("case_study")
    survey = case.simulate_survey(schools=2)
    fitted = case.analyse(survey)["Improved"]

    scores = survey.filter(regex=r"q\d+").to_numpy(copy=True)
    scores[:, 8:] = 5 - scores[:, 8:]
    y, terms = scores.mean(1), case.FORMULA.split(" ~ ")[1].split(" + ")
    X = np.column_stack([np.ones(len(y)), survey[terms]])
    named = survey[case.FRIENDS].to_numpy(float, na_value=np.nan)
    links = (named[:, :, None] == survey["student"].to_numpy()).any(1)
    kept = np.isfinite(y + X.sum(1))
    while (lonely := kept & ~links[:, kept].any(1)).any():
        kept &= ~lonely
    expected = sarscore.fit_arrays(y[kept], X[kept], sarscore.Weights(links[kept][:, kept].astype(float)))
    assert fitted.nobs == kept.sum() < len(y)
    np.testing.assert_allclose(fitted.params, expected.params, atol=1e-8)


def test_the_case_study_has_the_papers_shape_and_says_it_is_simulated(capsys):
    load("case_study").main([])
    shown = capsys.readouterr().out
    assert re.match(r"A simulated survey, not real data: .* 56 schools, of whom 14,[67]\d\d ", shown)
    assert re.search("QMLE +Score matching +Improved", shown)
