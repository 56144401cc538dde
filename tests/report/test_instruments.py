"""How tables show instruments, variances, and impacts that a model rules out."""

import csv
import io
import re

import pytest
from endogenous import TABLE, fit

import sarscore

pytestmark = pytest.mark.usefixtures("quiet")


def row(text, label):
    return next(line for line in text.splitlines() if line.startswith(label)).removeprefix(label).split()


def test_the_summary_names_the_terms_and_shows_their_tests():
    result = fit("y ~ x + d*g", endog="d", instruments="z + z:g", cov="robust")
    text, first, tests = " ".join(str(result).split()), result.first_stage(), result.diagnostics()
    assert "Endogenous: W_y, d, d:g[T.b] Instruments: z, z:g[T.b]; spatial lags" in text
    assert f"First-stage F: {', '.join(f'{F:.2f} for {name}' for name, F in first['F'].items())}" in text
    assert f"Hansen's J {tests.loc['overidentification', 'statistic']:.2f} on 7 degrees" in text
    assert f"Endogeneity: F {tests.loc['endogeneity', 'statistic']:.2f} on 2 degrees" in text


@pytest.mark.parametrize("notes", [True, False])
def test_a_comparison_has_rows_for_them(notes):
    fits = [fit("y ~ x + d", estimator="ols"), fit("y ~ x | d ~ z", estimator="iv"), fit("y ~ x | d ~ z")]
    comparison = sarscore.compare(fits, notes=notes)
    F = [each.first_stage().loc["d", "F"] for each in fits[1:]]
    assert row(comparison.to_text(), "Endogenous") == ["d", "W_y,", "d"]
    assert row(comparison.to_text(), "First-stage F: d") == [f"{each:.2f}" for each in F]
    cells = {line[0]: line[1::3] for line in csv.reader(io.StringIO(comparison.to_csv()))}
    assert cells["Instruments"] == ["", "z", "z, lags to order 2"]
    assert cells["First-stage F: d"] == ["", *map(str, F)]
    assert "Endogenous" not in str(sarscore.compare(fits[0]))


def test_many_instruments_are_named_by_their_term():
    result = fit("y ~ x | d ~ C(school)", estimator="iv")
    for text in (str(result), str(sarscore.compare(result))):
        assert "C(school) (39 columns)" in text and "T.12" not in text


def test_names_stay_text():
    table = TABLE.rename(columns={"d": "<b>d_%", "z": "=z&"})
    result = fit("y ~ x | `<b>d_%` ~ `=z&`", table, estimator="iv")
    comparison = sarscore.compare(result)
    assert "<b>" not in result.summary().to_html() + comparison.to_html()
    assert not re.search(r"(?<!\\)[%_]", comparison.to_latex()) and ",=z" not in comparison.to_csv()


def test_a_variance_has_no_stars():
    result = fit("y ~ x + d", regimes="g", vary="sigma2")
    for layout in ("stacked", "wide"):
        lines = sarscore.compare(result, layout=layout, notes=False).to_text().splitlines()
        variances = [line for line in lines if line.startswith(("sigma2", "variance_ratio"))]
        assert len(variances) == 2 and not re.search(r"[*<]", "".join(variances))


@pytest.mark.parametrize("options", [{"model": "sem"}, {"estimator": "ols"}, {"model": "sma", "cov": None}])
def test_a_model_without_spillovers_has_blank_indirect_impacts(options):
    result = fit("y ~ x + d", **options)
    impacts = result.impacts()
    assert (impacts["indirect"] == 0).all()
    for layout in ("stacked", "wide"):
        text = sarscore.compare([result, fit("y ~ x + d")], impacts=True, layout=layout).to_text()
        assert "0.0000" not in text and len(row(text.partition("Indirect impacts")[2], "x ")) < 4
    assert row(repr(impacts), "indirect") == ["x"]
