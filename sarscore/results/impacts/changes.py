"""How the columns of X move when a term, or a variable that enters several terms, rises by one."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError, check_choice, warn
from sarscore.formula.slopes import Slopes, slopes_of, variables_of
from sarscore.linalg.rows import varying_columns
from sarscore.problem.assembly import regressors
from sarscore.problem.specification import Specification


@dataclass(frozen=True)
class Move:
    """One row of a table of impacts: the derivatives of some columns of X in the term or variable `label`."""

    label: str
    columns: list[int]
    slopes: Tensor  # ∂X/∂variable as (rows, columns), or a single row that holds for all


class Moves:
    """The moves of X that a fit has impacts for: one for each term, or for each variable of its table."""

    def __init__(self, dataset: Dataset, specification: Specification) -> None:
        self._dataset, self._X = dataset, regressors(dataset, specification)
        self.rows, self._effects = len(dataset.y), specification.effects
        design = dataset.design
        self._formula_parts = [] if design is None else [design.regressors]
        if design is not None and "endog" in design.extras:
            self._formula_parts.append(design.extras["endog"])

    def of_terms(self) -> Iterator[Move]:
        """Yield a move for each column of X that is not constant, in which that column alone rises by one."""
        for column in varying_columns(self._X.values):
            yield Move(self._X.names[column], [column], self._X.values.new_ones(1, 1))

    def of_variables(self) -> Iterator[Move]:
        """Yield a move for each variable, through all its terms; a categorical one has several, by level.

        After `fit_arrays`, each column is a variable.
        """
        if not self._formula_parts:
            yield from self.of_terms()
        for variable in self._variables():
            yield from self._of_variable(variable)

    def named(self, label: str) -> Move:
        """Return the move with this label among those of the variables, or else among those of the terms."""
        known: dict[str, Move] = {}
        for variable in self._variables():
            if label == variable or str(label).startswith(f"{variable}["):
                known |= {move.label: move for move in self._of_variable(variable)}
        if label in self._variables() and label not in known:
            hint = (
                f"Name one of its levels, such as {next(iter(known))!r}." if known else "Name a term instead."
            )
            raise SarscoreError(f"{label!r} has no single slope. {hint}")
        known = {move.label: move for move in self.of_terms()} | known
        check_choice("variable", label, dict.fromkeys([*self._variables(), *known]))
        return known[label]

    def _variables(self) -> list[str]:
        """Return the regressors' variables, except those whose effects are absorbed and so not estimated."""
        design = self._dataset.design
        if design is None:
            return []
        absorbed: set[str | None] = {name for names in design.absorbed.values() for name in names}
        absorbed |= {name for trend in design.trends for name in (*trend.columns, trend.variable)}
        if design.time is not None:
            absorbed |= {design.id} if self._effects in ("unit", "twoway") else set()
            absorbed |= {design.time} if self._effects in ("time", "twoway") else set()
        return [name for name in variables_of(self._formula_parts) if name not in absorbed]

    def _of_variable(self, variable: str) -> Iterator[Move]:
        design, frame = self._dataset.design, self._frame()
        assert design is not None
        if "covariates" in design.extras and variable in variables_of([design.extras["covariates"]]):
            warn(f"{variable} is also a covariate. Its impacts hold each unit's influence fixed.")
        for slopes in slopes_of(variable, self._formula_parts, frame):
            yield self._move(slopes, frame)

    def _move(self, slopes: Slopes, frame: pd.DataFrame) -> Move:
        """Return the move of those terms that X has, with their slopes as a tensor."""
        used = [place for place, name in enumerate(slopes.names) if name in self._X.names]
        values = self._X.values.new_tensor(slopes.values[:, used])
        if 1 < len(values) < self.rows:
            # A unit whose regressors are unknown is given the mean slope.
            known, values = values, values.mean(0).repeat(self.rows, 1)
            values[frame.index.to_numpy(copy=True)] = known
        return Move(slopes.label, [self._X.names.index(slopes.names[place]) for place in used], values)

    def _frame(self) -> pd.DataFrame:
        """Return the table's raw variables, from which slopes are computed."""
        if self._dataset.variables is None:
            raise SarscoreError(
                "This result was saved without its raw variables, by an earlier release. Fit it again, or "
                'use impacts(by="term").'
            )
        return self._dataset.variables
