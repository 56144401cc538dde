"""Instrumental variables from the command line."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sarscore

pytestmark = pytest.mark.usefixtures("quiet")

FORMULA = "CRIME ~ INC | HOVAL ~ X + Y"


def expected(**options):
    table, weights, _, id = sarscore.load_example("columbus")
    return sarscore.fit(FORMULA, table, weights, id=id, **options)


@pytest.mark.parametrize(
    "named", [f"formula='{FORMULA}'", "formula='CRIME ~ INC' endog=HOVAL instruments=X,Y"]
)
def test_the_first_stage_and_the_tests_are_written(run, named):
    options = "model=sdm durbin=[INC,HOVAL] instrument_lags=1 cov=robust first_stage=true diagnostics=true"
    found = run(f"fit data=columbus {named} {options} save=true format=json hydra.run.dir=out").json()
    result = expected(model="sdm", durbin=["INC", "HOVAL"], instrument_lags=1, cov="robust")
    first, tests = result.first_stage(), result.diagnostics()
    assert found["instruments"]["endogenous"] == ["W_CRIME", "HOVAL", "W_HOVAL"]
    assert_allclose(pd.DataFrame(found["first_stage"]).T, first)
    assert_allclose(pd.read_csv("out/first_stage.csv", index_col="term"), first)
    assert_allclose(sarscore.load("out/result.json").first_stage(), first)
    for name in ("weak_instruments", "overidentification", "endogeneity"):
        assert found["diagnostics"][name]["pvalue"] == pytest.approx(tests.loc[name, "pvalue"])


def test_a_sweep_sets_plain_iv_beside_the_spatial_fit(run):
    outputs = "first_stage=true tables=true hydra.sweep.dir=out"
    ran = run(f"fit data=columbus formula='{FORMULA}' -m estimator=iv,2sls {outputs}")
    F = expected(estimator="iv").first_stage().loc["HOVAL", "F"]
    for text in (ran.out, run("report out").out, Path("out/0/first_stage.tex").read_text()):
        assert f"{F:.2f}" in text
    assert "The instruments are weak" in ran.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit data=columbus w_lags=1", "instrument_lags"),
        ("fit data=columbus first_stage=true", "no first stage"),
        ("fit data=columbus endog=HOVAL instruments=INC", "INC is a control"),
        (f"train data=columbus formula='{FORMULA}'", "belongs to `sarscore fit`"),
    ],
)
def test_mistakes(run, line, message):
    ran = run(line)
    assert ran.status != 0 and message in ran.err
