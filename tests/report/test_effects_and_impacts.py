"""Sets of effects, lags and impacts in summaries, comparisons and plots."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import sarscore
from sarscore import SarscoreError, compare
from sarscore.report.frames import frame_csv, read_impacts
from sarscore.report.names import effects_label, parsed
from sarscore.report.panels import log_values

pytestmark = pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")


@pytest.fixture(scope="module")
def fits(fit, columbus):
    table = columbus.table.assign(ward=columbus.table["id"] % 14, side=columbus.table["id"] % 3)
    formulas = {"dummies": "INC + C(ward)", "absorbed": "INC | ward", "lagged": "INC + HOVAL + C(side)"}
    return {
        name: fit(f"CRIME ~ {terms}", table, estimator="qmle", model="sdm" if name == "lagged" else "sar")
        for name, terms in formulas.items()
    }


def row(table, label):
    return next(line for line in str(table).splitlines() if line.startswith(label))[len(label) :].split()


@pytest.mark.parametrize(
    ("name", "term", "is_dummy"),
    [
        ("C(g, levels=[1, 2])[T.2]", "C(g, levels=[1, 2])", True),
        ("x:g[T.a [b]]:h[T.10:30]", "x:g:h", True),
        ("g[T.(old]|region=north", "g|region=north", True),
        ("bs(x, df=14)[3]", "bs(x, df=14)", False),
        ("I(x ** 2)", "I(x ** 2)", False),
    ],
)
def test_a_name_tells_its_term(name, term, is_dummy):
    assert (parsed(name).term, parsed(name).is_dummy) == (term, is_dummy)


def test_dummies_and_absorbed_effects_share_a_label():
    assert effects_label("C(`my state`):C(year, contr.treatment(1))") == effects_label("my state^year")


def test_a_large_factor_is_named_and_not_listed(fits):
    result = fits["dummies"]
    for shown in (result.summary().to_text(), result.summary().to_html(), repr(result.impacts())):
        assert "C(ward) (13 rows)" in shown and "[T." not in shown
    assert str(result.summary(full=True)).count("C(ward)[T.") == 13
    assert row(fits["absorbed"], "Absorbed:") == ["ward", "(14", "levels)"]
    for kind, count in (("coefficients", 2), ("impacts", 1)):
        axes = result.plot(kind).axes[0]
        assert len(axes.get_yticks()) == count and "C(ward)" in axes.get_xlabel()
        assert len(result.plot(kind, terms="C(ward)").axes[0].get_yticks()) == 13


def test_effects_that_are_not_shown_say_yes(fits):
    table = compare(fits)
    assert row(table, "ward effects") == ["yes", "yes", "no"]
    assert "C(ward)[T.1]" in table.to_frame().index and "C(side)[T.1]" in str(table)
    assert "ward effects,yes,,,yes,,,no,," in table.to_csv()
    chosen = compare(fits, terms="INC")
    for label in ("side effects", "W_side effects", "Other controls"):
        assert row(chosen, label) == ["no", "no", "yes"]


def test_terms_bring_their_lags_and_levels(fits):
    def rows(terms):
        return list(compare(fits, terms=terms).to_frame().index[1:-1])

    assert rows(["HOVAL", "INC"]) == ["HOVAL", "INC", "W_HOVAL", "W_INC"]
    assert rows({"W_INC": "Nearby", "INC": "Own"}) == ["Nearby", "Own"]
    assert rows({"C(side)": "Side"}) == ["Side: 1", "Side: 2", "W × Side: 1", "W × Side: 2"]


def test_terms_bring_their_regimes(fit, columbus):
    result = fit(table=columbus.table.assign(side=["a", "b"] * 24 + ["a"]), model="slx", regimes="side")
    labels = ["Income: side=a", "Income: side=b", "W × Income: side=a", "W × Income: side=b", "sigma2"]
    assert list(compare(result, terms={"INC": "Income"}, notes=False).to_frame().index) == labels


def test_impacts_stand_in_every_format(fits):
    table, impacts = compare(fits, impacts=True, terms={"INC": "Income"}), fits["lagged"].impacts()
    for format in ("text", "markdown", "html", "latex"):
        text = table.render(format)
        assert "Indirect impacts" in text and f"({impacts.loc['INC', 'indirect_se']:.4f})" in text
        assert "assume equal variances" in text
    rows = {line["term"]: line for line in csv.DictReader(io.StringIO(table.to_csv()))}
    assert float(rows["total: Income"]["lagged estimate"]) == impacts.loc["INC", "total"]


def test_a_chosen_term_shows_the_impacts_of_its_variable(fit):
    result = fit("CRIME ~ log(INC) + HOVAL")
    assert (
        compare(result, terms={"INC": "Income"}, impacts="variable").to_frame().index[-1] == "total: Income"
    )
    frame = compare(result, terms="log(INC)", impacts="variable").to_frame()
    assert list(frame.index[-3:]) == ["direct: INC", "indirect: INC", "total: INC"]


def test_impacts_from_a_file_may_be_given(sar, write):
    impacts = sar.impacts().set_axis(["=x", "007"]).rename_axis("term")
    stored = read_impacts(write(frame_csv(impacts)))
    pd.testing.assert_frame_equal(stored, impacts, check_exact=True)
    frame = compare([sar, sar], impacts=[None, stored]).to_frame()
    np.testing.assert_array_equal(frame.loc["total: 007"].iloc[[0, 3]], [np.nan, impacts["total"].iloc[1]])
    for wrong in ([stored, None], "units", [sar.params]):
        with pytest.raises(SarscoreError, match="impacts"):
            compare(sar, impacts=wrong)
    with pytest.raises(SarscoreError, match="Cannot read"):
        read_impacts(write("term,direct\nx,1\n"))


def test_marginalised_units_are_counted(fit, columbus):
    table = columbus.table.copy()
    table.loc[:2, "CRIME"] = table.loc[2:3, "INC"] = np.nan
    result = fit(table=table, missing="marginalize")
    assert re.search(r"46 with an observed outcome\n.* 3 with no outcome, 1 with an outcome", str(result))
    assert row(compare(result), "Marginalised") == ["4"]


def test_a_result_stands_in_a_maketables_table(fits, altered):
    maketables = pytest.importorskip("maketables")
    result = fits["absorbed"]
    table = maketables.ETable([result, altered(converged=False)], coef_fmt="b:.4f (se:.4f)").df
    assert (
        table.loc[("coef", "INC")].iloc[0] == f"{result.params['INC']:.4f} ({result.std_errors['INC']:.4f})"
    )
    assert list(table.loc[("fe", "ward")]) == ["x", "-"]
    assert list(table.loc[("stats", "Converged")]) == ["yes", "NO"]


@pytest.mark.parametrize("values", [(0.021, 0.024), (0.3, 0.9), (0.011, 0.048), (1, 90), (1e-6, 1e4)])
def test_a_logarithmic_axis_has_several_labels(values):
    axes = Figure().add_subplot()
    axes.plot(values)
    log_values(axes)
    low, high = axes.get_ylim()
    assert 3 <= sum(low <= tick <= high for tick in axes.get_yticks()) <= 11


def test_tables_say_what_is_clustered_and_how_large_the_bias_is(fit, columbus):
    table = columbus.table.assign(ward=columbus.table["id"] // 2)
    both = [fit(table=table, estimator="2sls", cov="cluster", cluster="ward"), fit(cov="robust")]
    text = " ".join(str(compare(both)).split())
    assert (
        "Standard errors (sar 2sls): clustered by ward (25 clusters); t with 24 degrees of freedom." in text
    )
    assert "Estimated bias (sar improved): lambda" in text and "Estimated bias:" in str(both[1])
    assert both[0].__maketables_vcov_info__["clustervar"] == "ward"


def test_the_horizon_is_named(columbus):
    rng = np.random.default_rng(0)
    panel = pd.DataFrame({"id": np.tile(columbus.table["id"], 8), "t": np.repeat(range(8), 49)})
    panel = panel.assign(x=rng.normal(size=392), y=rng.normal(size=392))
    result = sarscore.fit("y ~ x", panel, columbus.weights, id="id", time="t", dynamic=True)
    frames = [result.impacts(horizon=horizon) for horizon in ("short", "long")]
    assert "Long-run impacts" in repr(frames[1])
    table = compare([result, result], impacts=frames, terms="x")
    assert row(table, "Impacts") == ["short-run", "long-run"] and row(table, "y_lag")
