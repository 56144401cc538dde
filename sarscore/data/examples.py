"""The bundled example data; example_data/README.md gives its credit."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from sarscore.errors import check_choice
from sarscore.io.tables.read import read_table
from sarscore.weights.read import read_weights
from sarscore.weights.weights import Weights

FOLDER = Path(__file__).parent / "example_data"
FORMULAS = {
    "columbus": "CRIME ~ INC + HOVAL",
    "boston": "log(CMEDV) ~ CRIM + CHAS + I(NOX**2) + I(RM**2) + log(DIS) + TAX + PTRATIO + log(LSTAT)",
    "elect80": "log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)",
}


class Example(NamedTuple):
    """A table, its row-normalised weights in the table's order, a formula, and the column of ids."""

    table: pd.DataFrame
    weights: Weights
    formula: str
    id: str


def load_example(name: str) -> Example:
    """Return the table, weights, formula and id of "columbus", "boston" or "elect80", from spData (CC0)."""
    check_choice("name", name, FORMULAS)
    table = read_table(FOLDER / name / "nodes.csv")
    return Example(table, read_weights(FOLDER / name / "edges.csv", ids=table["id"]), FORMULAS[name], "id")
