"""Advice about ids must lead to the right fit of Columbus."""

import libpysal
import numpy as np
import pandas as pd
import pytest

import sarscore
from sarscore import SarscoreError, SarscoreWarning, Weights

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")


def nearest(table):
    """libpysal's weights, whose ids count the table's present rows from 0."""
    return libpysal.weights.KNN.from_array(table[["X", "Y"]].to_numpy(), k=4)


def lam(table, weights, **options):
    return sarscore.fit("CRIME ~ INC + HOVAL", table, weights, cov=None, **options).params["lambda"]


def truth(table):
    return pytest.approx(lam(table, Weights.knn(table, 4, coordinates=["X", "Y"], id="id"), id="id"))


def test_a_sorted_table_has_two_readings(columbus):
    table, right = columbus.table.sort_values("HOVAL"), truth(columbus.table)
    with pytest.warns(
        SarscoreWarning, match=r"matched by the index.*sort_index\(\).*reset_index\(drop=True\)"
    ):
        assert lam(table, nearest(columbus.table)) == right
    assert lam(table.sort_index(), nearest(columbus.table)) == right
    assert lam(table.reset_index(drop=True), nearest(table)) == right


@pytest.mark.parametrize("row", [0, 20])
def test_weights_built_after_a_row_was_removed(columbus, row):
    table = columbus.table.drop(row)
    for given, options in ((table, {}), (table, {"id": "id"}), (table.set_index("id"), {})):
        with pytest.raises(SarscoreError, match=r"present rows from 0, pass table.reset_index\(") as refusal:
            lam(given, nearest(table), **options)
        assert "ids fit" not in str(refusal.value)
    with pytest.warns(SarscoreWarning, match="reset_index"):
        lam(table, nearest(table), id="id", unmatched="drop")
    assert lam(table.reset_index(drop=True), nearest(table)) == truth(table)


@pytest.mark.parametrize("row", [20, 48])
def test_weights_built_before_a_row_was_removed(columbus, row):
    with pytest.raises(SarscoreError, match="does not settle") as refusal:
        lam(columbus.table.drop(row), nearest(columbus.table))
    assert "ids fit" not in str(refusal.value)
    assert ('reset_index(names="row") and id="row"' in str(refusal.value)) == (row == 20)


def test_a_column_is_suggested_on_evidence(columbus):
    table, links = columbus.table, columbus.weights.to_scipy()
    with pytest.raises(SarscoreError, match="fit id='id' or id='rank', which match the rows differently"):
        lam(table.assign(rank=table.INC.rank(method="first")), columbus.weights)
    for codes in (np.arange(49) * 1000 + 7, np.array([f"tract {at}" for at in range(49)])):
        with pytest.raises(SarscoreError, match="fit id='code'"):
            lam(table.assign(code=codes)[3:], Weights(links, codes))


@pytest.mark.parametrize("spell", [int, float, "{:07d}".format, "tract {}".format])
@pytest.mark.parametrize("rows", [280, 300, 320])
def test_a_long_table_s_column_is_found(spell, rows):
    codes = [spell(11 * at + 5) for at in range(320)]
    table = pd.DataFrame({"CRIME": np.arange(320) / 7, "INC": 1.0, "HOVAL": np.arange(320), "code": codes})
    weights = Weights(1 - np.eye(300), codes[:300])
    with pytest.raises(SarscoreError, match=r"ids fit id='code'\."):
        lam(table[:rows], weights)
