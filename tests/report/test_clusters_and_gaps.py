"""Student's t with clustered errors, and what the reports say of a panel's gaps."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dense_panel import GAPS, IDS, WEIGHTS, DensePanel, fit, simulated
from numpy.testing import assert_allclose
from scipy import stats

import sarscore
from sarscore.report.json_report import describe
from sarscore.results.result import Result, fitted_of

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")

TABLE = simulated()[0]
TABLE["block"] = np.arange(len(TABLE)) // 5 % 6
CLUSTERED = {"cov": "cluster", "cluster": "block"}


def text_of(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("bar", "options", "by"),
    [
        ("", CLUSTERED | {"effects": "none"}, "block"),
        (" | id", CLUSTERED, "block"),
        (" | id", {"cov": "robust"}, "id"),
    ],
)
def test_least_squares_agrees_with_pyfixest(bar, options, by):
    pyfixest = pytest.importorskip("pyfixest")
    theirs = pyfixest.feols(f"y ~ w + g{bar}", TABLE, vcov={"CRV1": by})
    ours, terms = fit("y ~ w + g", TABLE, estimator="ols", **options), theirs.coef().index
    assert_allclose(ours.std_errors[terms], theirs.se(), atol=1e-6)
    assert_allclose(ours.pvalues[terms], theirs.pvalue(), atol=1e-6)
    assert_allclose(ours.conf_int(0.9).loc[terms], theirs.confint(alpha=0.1), atol=1e-6)
    joint = theirs.wald_test(R=np.eye(len(terms)))
    assert ours.wald([f"{term} = 0" for term in terms])["pvalue"] == pytest.approx(joint["pvalue"], abs=1e-6)


def test_every_report_uses_t(tmp_path):
    result = fit("y ~ x + w", TABLE, estimator="2sls", **CLUSTERED)
    pvalues = 2 * stats.t(5).sf(abs(result.params / result.std_errors))
    reach = stats.t(5).ppf(0.975)
    assert_allclose(result.pvalues, pvalues)
    assert_allclose(result.conf_int().upper, result.params + reach * result.std_errors)
    assert result.wald("w = 0")["pvalue"] == pytest.approx(result.pvalues["w"])
    assert re.search(r"t with 5 degrees of freedom.*std. error t p-value", text_of(result))
    comparison = sarscore.compare(result)
    assert_allclose(comparison.to_frame().iloc[:, 2], pvalues)
    assert "t with 5 degrees of freedom" in comparison.to_latex()
    assert_allclose(result.__maketables_coef_table__["p"], pvalues[:-1])
    assert_allclose(list(describe(fitted_of(result).record)["pvalues"].values()), pvalues)
    impacts = result.impacts()
    assert_allclose(impacts.total_upper, impacts.total + reach * impacts.total_se)
    assert_allclose(impacts.direct_pvalue, 2 * stats.t(5).sf(abs(impacts.direct / impacts.direct_se)))
    result.save(tmp_path / "fit.json", data=False)
    assert_allclose(sarscore.load(tmp_path / "fit.json").pvalues, pvalues)


def test_the_wald_rows_of_diagnostics_use_f():
    result = fit("y ~ x + w", TABLE, estimator="2sls", regimes="moves", **CLUSTERED)
    chow = result.diagnostics().loc["chow"]
    assert chow["pvalue"] == pytest.approx(stats.f(chow["df"], 5).sf(chow["statistic"] / chow["df"]))


def test_other_errors_keep_the_normal_law():
    result = fit("y ~ x + w", TABLE)
    assert_allclose(result.pvalues, 2 * stats.norm.sf(abs(result.params / result.std_errors)))
    assert "std. error z p-value" in text_of(result)
    assert "freedom" not in text_of(result)


def test_the_summary_and_a_comparison_say_how_gaps_were_read():
    table = TABLE.drop(GAPS)
    unrecorded, dropped = fit("y ~ x", table), fit("y ~ x", table, missing="drop")
    assert "118 complete rows of 125 (25 units in 5 periods, with unit fixed effects)" in text_of(unrecorded)
    assert "Gaps: 7 rows taken as unrecorded (marginalised): their units stay in the network" in text_of(
        unrecorded
    )
    assert "Observations: 118 (5 periods" in text_of(dropped)
    assert "Gaps: dropped: their units are out of the network in those periods" in text_of(dropped)
    assert "Gaps unrecorded dropped" in text_of(sarscore.compare([unrecorded, dropped]))
    assert "Gaps" not in text_of(sarscore.compare([unrecorded, unrecorded]))
    assert "Gaps" not in text_of(fit("y ~ x", TABLE))

    blank = table.assign(x=table.x.mask(table.index == 0))
    assert "117 complete rows of 125" in text_of(fit("y ~ x", blank))
    assert "(7 with no outcome, 1 with an outcome but a regressor missing)" in text_of(fit("y ~ x", blank))
    whole_unit = fit("y ~ x", TABLE.assign(x=TABLE.x.mask(TABLE.index == 0)), missing="drop")
    assert "out of the network in every period" in text_of(whole_unit)


def test_a_record_with_no_reading_of_its_gaps_still_prints():
    record = fitted_of(fit("y ~ x", TABLE.drop(GAPS))).record
    settings = {key: value for key, value in record.settings.items() if key != "gaps"}
    text = text_of(Result(replace(record, settings=settings)))
    assert "118 with an observed outcome (5 periods" in text
    assert "Marginalised: 7 with no outcome (they stay in the network)" in text


def test_maps_of_a_panel_with_gaps_and_changing_regimes():
    pytest.importorskip("matplotlib")
    options = {"regimes": "moves", "vary": ["x", "lambda"]}
    result = fit("y ~ x", TABLE.drop(GAPS), **options)
    places = pd.DataFrame({"id": IDS, "east": np.arange(25) % 5, "north": np.arange(25) // 5})
    where = {"geometry": places, "coordinates": ["east", "north"], "period": 2001}

    def drawn(**what):
        return result.plot("map", **where, **what).axes[0].collections

    def values(collections):
        (coloured,) = (each for each in collections if each.get_array() is not None)
        return np.sort(np.ma.compressed(coloured.get_array()))

    is_shown = TABLE.year == 2001
    assert_allclose(values(drawn()), np.sort(result.resids[is_shown]))
    moves = TABLE.moves.mask(TABLE.index.isin(GAPS)).groupby(TABLE.id).ffill().groupby(TABLE.id).bfill()
    model = DensePanel(result.params, TABLE.assign(moves=moves.astype(int)), options)
    is_source = TABLE.id == IDS[6]  # it is marked, and not coloured
    expected = (model.spread * model.by_row("x"))[is_shown & ~is_source][:, is_shown & is_source]
    assert_allclose(
        values(drawn(values="spillover", variable="x", unit=IDS[6])), np.sort(expected[:, 0]), atol=1e-8
    )


def test_the_command_line_writes_a_panel_with_gaps(run, tmp_path):
    TABLE.drop(GAPS).to_csv("panel.csv", index=False)
    sources, targets = WEIGHTS.to_scipy().nonzero()
    pd.DataFrame({"source": np.array(IDS)[sources], "target": np.array(IDS)[targets]}).to_csv(
        "edges.csv", index=False
    )
    ran = run(
        "fit data.path=panel.csv data.id=id data.time=year weights.path=edges.csv case_weights=w "
        "predict=best fixed_effects=true unit_impacts=x hydra.run.dir=out",
        "formula='y ~ x'",
    )
    assert ran.status == 0, ran.err
    result = fit("y ~ x", TABLE.drop(GAPS), case_weights="w")
    best = pd.read_csv(tmp_path / "out/predictions.csv", index_col=["id", "year"]).prediction
    assert_allclose(best.sort_index(), result.predict(kind="best").sort_index(), atol=1e-6)
    effects = pd.read_csv(tmp_path / "out/fixed_effects.csv", index_col="level").effect
    assert_allclose(effects[IDS], result.fixed_effects()["id"][IDS], atol=1e-6)
    assert len(pd.read_csv(tmp_path / "out/unit_impacts.csv")) == 118
