import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarscore import SarscoreError, compare
from sarscore.report import escape
from sarscore.report.frames import frame_csv
from sarscore.report.table import Table

AWKWARD = ["=SUM(A1:A9)", "a_b & 50% #1 $x$", r"[x] \input{y} ~^", "<b>x</b> | *y*", "β-- é", '@a,"b"\n+c']


class Cells(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts.append(text)


@pytest.fixture(scope="module")
def fits(fit):
    return [fit(estimator="qmle"), fit("CRIME ~ INC", model="sem"), fit(model="slx", cov=None)]


@pytest.fixture(scope="module")
def awkward(altered):
    names = ["lambda", *AWKWARD, "sigma2"]
    estimates = np.array([0.4, -1e-9, 2e12, -3, 4, 5, 6, 7])
    return altered(names=names, estimates=estimates, covariance=np.eye(8), response=AWKWARD[0], notes=AWKWARD)


def test_the_wide_layout_is_the_papers(fits):
    lines = compare(fits).to_text().splitlines()
    assert lines[1].split() == ["sar", "qmle", "sem", "improved", "slx", "improved"]
    labels = [line.split()[0] for line in lines[3:] if not line.startswith("-")]
    assert labels[:8] == ["lambda", "rho", "Intercept", "INC", "HOVAL", "W_INC", "W_HOVAL", "sigma2"]
    first, _, third = fits
    shown = f"{first.params['HOVAL']:.4f} ({first.std_errors['HOVAL']:.4f}) {first.pvalues['HOVAL']:.4f}"
    row = next(line for line in lines if line.startswith("HOVAL"))
    assert " ".join(row.split()) == f"HOVAL {shown} {third.params['HOVAL']:.4f}"


def test_stars_follow_the_p_values(altered):
    result = altered(estimates=np.array([2.6, 2.5, 1.7, 1.6, 9.0]), covariance=np.eye(5))
    text = compare(result, layout="stacked", digits=1).to_text()
    assert re.findall(r"^\w+ +\d\.\d(\**)$", text, re.MULTILINE) == ["***", "**", "*", "", ""]  # σ² is last


def test_csv_and_frame_hold_every_digit(fits):
    comparison = compare(dict(zip("abc", fits, strict=True)))
    table = {row["term"]: row for row in csv.DictReader(io.StringIO(comparison.to_csv()))}
    for name, value in fits[0].params.items():
        assert float(table[name]["a estimate"]) == value == comparison.to_frame().loc[name, ("a", "estimate")]
        assert float(table[name]["a std_error"]) == fits[0].std_errors[name]
    assert table["rho"]["a estimate"] == table["INC"]["c std_error"] == ""
    assert table["Observations"]["b estimate"] == "49"


def test_terms_are_chosen_ordered_and_relabelled(fits):
    frame = compare(fits, terms={"HOVAL": "House value", "INC": "Income"}).to_frame()
    labels = ["House value", "Income"]
    assert list(frame.index) == ["lambda", "rho", *labels, *(f"W × {label}" for label in labels), "sigma2"]


def test_fits_that_look_alike_are_numbered(sar):
    assert list(compare([sar, sar]).to_frame().columns.unique(0)) == ["(1)", "(2)"]


def test_least_squares_is_not_labelled_as_a_lag_model(fit):
    assert list(compare(fit(estimator="ols")).to_frame().columns.unique(0)) == ["linear ols"]


def test_non_convergence_cannot_be_hidden(sar, altered):
    both = {"good": sar, "bad": altered(converged=False, warnings=["At the edge."])}
    assert "Warning (bad): At the edge." in compare(both).to_text()
    for format in ("text", "markdown", "html", "latex", "csv"):
        assert re.search(r"Converged.*NO", getattr(compare(both, notes=False), f"to_{format}")())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"results": []}, "at least one"),
        ({"results": ["a.json"]}, "not a str"),
        ({"names": ["a", "b"]}, "1 different headings"),
        ({"terms": ["INCC"]}, "Did you mean|not one of"),
        ({"layout": "tall"}, "not one of"),
        ({"digits": 0}, "whole number"),
    ],
)
def test_mistakes(sar, arguments, message):
    with pytest.raises(SarscoreError, match=message):
        compare(**{"results": [sar], **arguments})


def test_save_picks_the_format_from_the_suffix(sar, tmp_path):
    comparison = compare(sar)
    for suffix, format in {
        "txt": "text",
        "md": "markdown",
        "html": "html",
        "tex": "latex",
        "csv": "csv",
    }.items():
        comparison.save(tmp_path / f"t.{suffix}")
        assert getattr(comparison, f"to_{format}")() in (tmp_path / f"t.{suffix}").read_text("utf-8")
    with pytest.raises(SarscoreError, match="suffix"):
        comparison.save(tmp_path / "t.docx")


def test_names_stay_text_in_html(awkward):
    cells = Cells(compare({AWKWARD[3]: awkward}).to_html())
    assert cells.tags == {"div", "table", "thead", "tbody", "tr", "th", "td", "p"}
    assert {name.replace("\n", " ") for name in AWKWARD} <= set(cells.texts)


def test_no_csv_cell_is_a_spreadsheet_formula(awkward):
    frame = pd.DataFrame({"=x": [-1.5, 2]}, index=pd.Index(["-a+1", "-7"], name="@id"))
    for text in (compare({"=A1": awkward}).to_csv(), frame_csv(frame)):
        rows = list(csv.reader(io.StringIO(text)))
        assert len(set(map(len, rows))) == 1
        assert pd.to_numeric([cell for row in rows for cell in row if cell[:1] in tuple("=+-@")]).size
    assert rows == [["'@id", "'=x"], ["'-a+1", "-1.5"], ["-7", "2.0"]]


@pytest.mark.skipif(not shutil.which("pdflatex") or not shutil.which("pdftotext"), reason="needs pdflatex")
def test_latex_compiles_without_packages_and_shows_the_names(awkward, tmp_path):
    tables = [compare(awkward, layout=layout).to_latex(caption="Fits") for layout in ("wide", "stacked")]
    document = "\n".join([r"\documentclass{article}\begin{document}", *tables, r"\end{document}"])
    (tmp_path / "t.tex").write_text(document, encoding="utf-8")
    for command in (["pdflatex", "-halt-on-error", "-no-shell-escape", "t.tex"], ["pdftotext", "t.pdf"]):
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, stdin=subprocess.DEVNULL)
    text = (tmp_path / "t.txt").read_text("utf-8")
    for piece in ("=SUM(A1:A9)", "& 50% #1", r"[x] \input{y}", "<b>x</b> | *y*", "β--"):
        assert piece in text


@given(st.text(st.one_of(st.sampled_from('|\\\n\r\x1b*<&=, "人'), st.characters())))
def test_any_text_stays_in_its_cell(text):
    table = Table([["name", "value"]], [[[text, "1"], ["b", "2"]]])
    lines = table.render("text").splitlines()
    assert (
        len(lines) == 6 and len(set(map(escape.display_width, lines))) == 1 and "\x1b" not in "".join(lines)
    )
    bars = [re.sub(r"\\.", "", line).count("|") for line in table.render("markdown").splitlines()]
    assert bars == [3] * 4
    assert [row[1] for row in csv.reader(io.StringIO(table.render("csv")))] == ["value", "1", "2"]
    assert re.sub(r"\\.", "", table.render("latex")).count("&") == 3
