import io
import math
import re
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sarscore
from sarscore.report.numbers import number, pvalue


def row(text, name):
    return next(line for line in text.splitlines() if line.startswith(f"{name}  ")).split()[1:]


def flat(summary):
    return " ".join(str(summary).split())


def test_each_row_shows_the_results_own_numbers(sar):
    text, interval = str(sar.summary()), sar.conf_int()
    for name in ("lambda", "INC", "sigma2"):
        estimate, error = sar.params[name], sar.std_errors[name]
        expected = [estimate, error, estimate / error, sar.pvalues[name], *interval.loc[name]]
        errors = np.abs(np.array(row(text, name), float) - expected)
        assert (errors <= [5e-5, 5e-5, 5e-3, 5e-5, 5e-5, 5e-5]).all()
    assert repr(sar.summary()) == text


def test_it_says_what_was_fitted_and_which_lag_is_which(fit):
    text = flat(fit(model="sac", estimator="qmle", cov="gaussian").summary())
    for words in (
        "(sac)",
        "CRIME ~ INC + HOVAL",
        "quasi-maximum likelihood",
        "Observations: 49",
        "230 links, row-normalised",
        "Std. errors: gaussian",
        "lambda: the spatial lag of y",
        "rho: the spatial lag of the errors",
        "Log-likelihood",
        "AIC",
    ):
        assert words in text


def test_it_counts_dropped_rows_and_isolates_and_repeats_warnings(fit, columbus):
    table = columbus.table.copy()
    neighbours = columbus.weights.to_scipy()[[0]].indices
    table.loc[neighbours, "INC"] = np.nan
    with pytest.warns(sarscore.SarscoreWarning):
        result = fit(table=table)
    text = flat(result.summary())
    assert f"Observations: {49 - len(neighbours)} Rows dropped: {len(neighbours)} with missing values" in text
    assert "1 unit with no neighbour" in text
    assert f"Warning: {result.warnings[0]}" in text


def test_a_fit_that_did_not_converge_says_so_above_its_numbers(fit):
    with pytest.warns(sarscore.SarscoreWarning):
        summary = fit(bounds=(-0.5, 0.1)).summary()
    for text in (summary.to_text(), summary.to_html()):
        assert text.index("do not rely") < text.index("Intercept")
        assert "nan" not in text.lower() and "p-value" not in text


def test_monte_carlo_errors_and_notes_are_shown(altered):
    statistics = {"lambda_mc_error": 0.00012, "se_mc_error": 0.004, "probes": 16.0}
    text = flat(altered(statistics=statistics, notes=["Look closer."]).summary())
    assert "0.00012 in the spatial estimate and 0.4% of the standard errors (16 probes, seed 0)" in text
    assert "Note: Look closer." in text


def test_a_panel_shows_its_shape(fit, columbus):
    noise = np.random.default_rng(0).normal(size=(3, 2, 49))
    years = [columbus.table.assign(year=t, CRIME=y, INC=x) for t, (y, x) in enumerate(noise)]
    result = fit("CRIME ~ INC", pd.concat(years), time="year")
    assert "147 (49 units in 3 periods, with unit fixed effects)" in flat(result.summary())


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_it_prints_where_stdout_has_no_greek(altered, monkeypatch, encoding):
    result = altered(warnings=["λ is near ±1, and σ² is tiny."], formula="人口 ~ x")
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    print(result.summary(), repr(result), sarscore.compare(result))
    text = stream.buffer.getvalue().decode(encoding)
    assert text.count("lambda is near") == 3 and r"\u4eba" in text


def test_html_keeps_users_text_as_text(altered):
    odd = "<img src=x>"
    names = ["lambda", "Intercept", odd, "HOVAL", "sigma2"]
    page = altered(names=names, formula=odd, warnings=[odd], notes=[odd], model_title=odd)._repr_html_()
    assert "<img" not in page and page.count("&lt;img src=x&gt;") == 5


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_tiny_and_huge_coefficients_keep_their_digits(fit, columbus, sar, factor):
    shown = row(str(fit(table=columbus.table.assign(INC=columbus.table["INC"] * factor))), "INC")
    assert float(shown[0]) == pytest.approx(sar.params["INC"] / factor, rel=1e-3, abs=0)
    assert max(map(len, shown)) <= 11


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_a_number_is_short_and_has_three_significant_digits(value):
    text = number(value)
    assert len(text) <= 11 and re.fullmatch(r"-?[\d.]+(e[+-]\d+)?", text)
    assert float(text) == pytest.approx(value, rel=5e-3, abs=0)


def test_special_numbers():
    assert [number(x) for x in (-0.0, math.nan, math.inf, 0.5, 0.00123)] == [
        "0.0000",
        "",
        "inf",
        "0.5000",
        "0.00123",
    ]
    assert [pvalue(p) for p in (0.0, 0.00009, 0.0001, math.nan)] == ["<0.0001", "<0.0001", "0.0001", ""]
