"""The numeric columns of the chosen rows. NaN marks what is unknown, until `filled` replaces it."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Columns
from sarscore.data.rows import RowNames
from sarscore.errors import SarscoreError, some, warn
from sarscore.formula.expressions import Usage
from sarscore.formula.terms import DesignMatrix, Terms
from sarscore.formula.variables import complete_rows
from sarscore.linalg.blocks import empty_block

_CPU = torch.device("cpu")
_CACHED_VALUES = 1 << 15


def owned_block(source: Tensor | np.ndarray, device: torch.device = _CPU) -> Tensor:
    """Return a float64 copy of an (n, k) array, stored by columns."""
    n, k = source.shape
    if isinstance(source, Tensor) and device.type != "cpu":
        return empty_block(n, k, torch.float64, device).copy_(source)
    array = source.numpy() if isinstance(source, Tensor) else source
    block = empty_block(n, k, torch.float64, _CPU)
    target = block.numpy()
    # Turning rows into columns a cache-sized slab at a time reads the source once, not k times.
    step = max(n, 1) if array.flags.f_contiguous else max(_CACHED_VALUES // max(k, 1), 64)
    for start in range(0, n, step):
        target[start : start + step] = array[start : start + step]
    return block.to(device)


def filled(block: Tensor) -> Tensor:
    """Replace each NaN, in place, by the mean of its column's other values, and return the block."""
    for column in block.unbind(1):
        unknown = column.isnan()
        if unknown.any():
            known = column[~unknown]
            # Averaging the differences from one value keeps a constant column exactly constant.
            column[unknown] = known[0] + (known - known[0]).mean()
    return block


def raw_columns(blocks: dict[str, pd.DataFrame], names: RowNames) -> dict[str, Columns]:
    """Return coordinates and case weights as float64 blocks, by role.

    Infinite values are refused, and so are case weights that are not positive.
    """
    for role, block in blocks.items():
        for name, column in block.items():
            if (infinite := np.isinf(column.to_numpy())).any():
                raise SarscoreError(
                    f"{name}, in {role}=, is infinite in {names(infinite)}. Correct those values."
                )
            if role == "case_weights" and (wrong := column.to_numpy() <= 0).any():
                raise SarscoreError(
                    f"case_weights must be positive, as they divide the errors' variance, but {name} is "
                    f"zero or negative in {names(wrong)}. Correct those values, or mark them as missing."
                )
    return {
        role: Columns(owned_block(block.to_numpy()), list(block.columns)) for role, block in blocks.items()
    }


class Evaluator:
    """Evaluates the sides of a formula on the chosen rows of a table's variables."""

    def __init__(self, frame: pd.DataFrame, usage: Usage, names: RowNames) -> None:
        self.frame, self.usage, self.names = frame, usage, names

    def columns(self, terms: Terms, complete: np.ndarray) -> DesignMatrix:
        """Return the terms' columns for every chosen row, with NaN where a value is unknown.

        Levels and transforms are learnt from the rows in the mask `complete`, which must give finite values.
        """
        names = self.names.only(complete)
        evaluated = _finite(terms, self._variables(terms, names.rows), names)
        if not complete.all():
            values = np.full((len(complete), len(evaluated.names)), np.nan, order="F")
            values[complete] = evaluated.values
            partial = ~complete & (self.names.rows >= 0)
            if partial.any() and self._used(terms):
                values[partial] = self._partly_known(terms, self.names.rows[partial], names.rows[0])
            values[:, [at for at, name in enumerate(evaluated.names) if name == "Intercept"]] = 1
            evaluated.values = values
        return evaluated

    def extra(self, terms: Terms, complete: np.ndarray) -> Columns:
        """Return `columns` without the intercept, as a block, for a role such as endog or instruments."""
        evaluated = self.columns(terms, complete).without_intercept()
        return Columns(owned_block(evaluated.values), evaluated.names)

    def variables(self, usage: Usage, complete: np.ndarray) -> pd.DataFrame:
        """Return the variables of the `complete` rows, indexed by their positions among the chosen rows."""
        kept = complete_rows(self.frame[list(usage.columns)], self.names.rows[complete], self.usage)
        return kept if complete.all() else kept.set_axis(np.flatnonzero(complete))

    def without_unfitted_levels(self, terms: Terms, complete: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return the mask `complete`, less the rows with a level that no row with an observed y has."""
        rows = self.names.rows[complete]
        complete, unfitted = complete.copy(), np.zeros(len(rows), bool)
        for text, values in terms.categories(self._variables(terms, rows)).items():
            fitted = terms.levels.get(text, values[observed[complete]].unique())
            alone = ~values.isin(fitted).to_numpy() & ~observed[complete]
            if alone.any():
                warn(
                    f"{text} has levels that occur only where the response is missing "
                    f"({some(values[alone].unique())}), so they get no coefficient. It counts as unknown in "
                    f"{self.names.only(complete)(alone)}. To avoid that, merge such levels with others."
                )
            unfitted |= alone
        complete[complete] = ~unfitted
        return complete

    def _used(self, terms: Terms) -> list[str]:
        return list(terms.inspect(Usage()).columns)

    def _variables(self, terms: Terms, rows: np.ndarray) -> pd.DataFrame:
        return complete_rows(self.frame[self._used(terms)], rows, self.usage)

    def _partly_known(self, terms: Terms, rows: np.ndarray, stand_in: int) -> np.ndarray | float:
        """Return the terms' columns for incomplete rows, with NaN in each term that lacks a variable.

        The complete row `stand_in` supplies the missing values while the terms are evaluated.
        """
        frame = self.frame[self._used(terms)]
        absent = frame.iloc[rows].isna()
        lent = {name: frame[name].array.take(np.where(absent[name], stand_in, rows)) for name in frame}
        variables = complete_rows(pd.DataFrame(lent), np.arange(len(rows)), self.usage)
        try:
            evaluated = terms.evaluate(variables, unseen_is_unknown=True)
        except SarscoreError:  # such as a value beyond a spline's range
            return np.nan
        values = np.where(np.isfinite(evaluated.values), evaluated.values, np.nan)
        for term, at in zip(terms.factors, evaluated.terms.values(), strict=True):
            usage = Terms([term]).inspect(Usage())
            unknown = absent[list(usage.columns)].to_numpy(bool).any(axis=1) | bool(usage.summarising)
            values[np.ix_(unknown, at)] = np.nan
        return values


def check_response(terms: Terms, evaluated: DesignMatrix) -> None:
    """Raise unless the formula's left side, `terms`, gave one numeric column."""
    if terms.levels or len(evaluated.names) != 1:
        raise SarscoreError(
            f"The response {next(iter(evaluated.terms))} must be one numeric column, not text or categories."
        )


def _finite(terms: Terms, frame: pd.DataFrame, names: RowNames) -> DesignMatrix:
    """Return the evaluated terms, or raise an error that names the first column that is not finite."""
    evaluated = terms.evaluate(frame)
    bad = ~np.isfinite(evaluated.values)
    if bad.any():
        # One bad value spoils every row of scale(log(x)), so look for it in log(x) first.
        for inner in terms.inspect(Usage()).transformed:
            _finite(Terms([[[inner, "python"]]]), frame, names)
        column = int(bad.any(axis=0).argmax())
        kind = "infinite" if np.isinf(evaluated.values[:, column]).any() else "undefined"
        raise SarscoreError(
            f"{evaluated.names[column]} is {kind} in {names(bad[:, column])}. Correct those values, mark "
            "them as missing, or change the term: log1p(x), unlike log(x), is finite at 0."
        )
    return evaluated
