"""From each process's units to its rows of y and X, under one formula that all processes agree on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sarscore.data.columns import Evaluator, check_response, owned_block
from sarscore.data.dataset import Dataset
from sarscore.data.layout import Layout
from sarscore.data.rows import RowNames
from sarscore.distributed.ids import decoded
from sarscore.distributed.matrix import ShardedWeights
from sarscore.distributed.processes import Processes
from sarscore.distributed.sample import SampleShard
from sarscore.distributed.table import MAX_LEVELS, Variable, too_many_levels
from sarscore.distributed.transforms import learn_transforms
from sarscore.errors import SarscoreError, some
from sarscore.formula.design import Design
from sarscore.formula.expressions import Usage
from sarscore.formula.terms import DesignMatrix, Terms
from sarscore.formula.variables import complete_rows, variables
from sarscore.io.progress import stage


@dataclass
class _OwnRows(RowNames):
    """Names rows in a message. A process knows only its own, so it gives example ids and no count."""

    keys: np.ndarray

    def __call__(self, flagged: np.ndarray) -> str:
        return f"some rows (ids such as {some(decoded(self.keys[flagged][:5]))})"


@stage("preparing the data")
def dataset_of(processes: Processes, sample: SampleShard, design: Design) -> Dataset:
    """Return this process's rows of y, X and W, with the same columns of X in every process."""
    usage = design.usage(design.response, design.regressors)
    response, regressors = (
        _evaluated(processes, sample, side, usage) for side in (design.response, design.regressors)
    )
    check_response(design.response, response)
    y, X = (owned_block(side.values, processes.device) for side in (response, regressors))
    return Dataset(
        y[:, 0],
        X,
        (ShardedWeights(sample.links),),
        regressors.names,
        response.names[0],
        regressors.terms,
        dropped=sample.dropped,
        design=design,
    )


def _evaluated(processes: Processes, sample: SampleShard, terms: Terms, usage: Usage) -> DesignMatrix:
    """Return one side of the formula, evaluated on this process's rows.

    The levels of categories are fixed first, from a few rows of every process that between them show all.
    """
    rows = np.arange(len(sample.keys))
    frame = _frame(sample.variables, usage)
    evaluator = Evaluator(frame, usage, _OwnRows(frame, Layout(None, rows[:, None]), rows, sample.keys))
    everyone = np.ones(len(rows), bool)

    def check(expression: str) -> object:
        return evaluator.columns(Terms([[[expression, "python"]]], terms.state), everyone)

    learn_transforms(processes, terms, frame, check)
    with processes.together():
        chosen = _rows_with_each_level(terms, frame)
    pooled = {
        name: Variable(
            values := processes.joined(each.values[chosen]), np.zeros(len(values), bool), each.levels
        )
        for name, each in sample.variables.items()
    }
    with processes.together():
        examples = _frame(pooled, usage)
        terms.evaluate(examples.iloc[_rows_with_each_level(terms, examples)])
        return evaluator.columns(terms, everyone)


def _frame(columns: dict[str, Variable], usage: Usage) -> pd.DataFrame:
    """Return the variables as the frame that a formula is evaluated on."""
    table = pd.DataFrame({name: each.column() for name, each in columns.items()}, copy=False)
    return complete_rows(variables(table, usage), np.arange(len(table)), usage)


def _rows_with_each_level(terms: Terms, frame: pd.DataFrame) -> np.ndarray:
    """Return the positions of the first row, and of the first row with each level of each category."""
    chosen = [np.zeros(1, int)]
    for text, values in terms.categories(frame).items():
        chosen.append(np.flatnonzero(~values.duplicated().to_numpy()))
        if len(chosen[-1]) > MAX_LEVELS:
            raise SarscoreError(too_many_levels(text))
    return np.unique(np.concatenate(chosen))
