"""What an impact is the impact of: one column of X, or one of the table's variables through all its terms."""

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
    """How some of the regressors change."""

    label: str
    columns: list[int]
    slopes: Tensor  # (rows, columns), or a single row that holds for all


class Moves:
    def __init__(self, dataset: Dataset, specification: Specification) -> None:
        self._dataset, self._X = dataset, regressors(dataset, specification)
        self.rows, self._effects = len(dataset.y), specification.effects
        design = dataset.design
        self._sides = [] if design is None else [design.regressors]
        if design is not None and "endog" in design.extras:
            self._sides.append(design.extras["endog"])

    def of_terms(self) -> Iterator[Move]:
        for column in varying_columns(self._X.values):
            yield Move(self._X.names[column], [column], self._X.values.new_ones(1, 1))

    def of_variables(self) -> Iterator[Move]:
        """After `fit_arrays`, each column is a variable."""
        if not self._sides:
            yield from self.of_terms()
        for variable in self._variables():
            yield from self._of_variable(variable)

    def named(self, label: str) -> Move:
        """The move with a label from the table by variable, or else from the table by term."""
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
        """Those whose own effects are absorbed have no impact that the fit could tell."""
        design = self._dataset.design
        if design is None:
            return []
        held: set[str | None] = {name for names in design.absorbed.values() for name in names}
        if design.time is not None:
            held |= {design.id} if self._effects in ("unit", "twoway") else set()
            held |= {design.time} if self._effects in ("time", "twoway") else set()
        return [name for name in variables_of(self._sides) if name not in held]

    def _of_variable(self, variable: str) -> Iterator[Move]:
        design, frame = self._dataset.design, self._frame()
        assert design is not None
        if "covariates" in design.extras and variable in variables_of([design.extras["covariates"]]):
            warn(f"{variable} is also a covariate. Its impacts hold each unit's influence fixed.")
        for slopes in slopes_of(variable, self._sides, frame):
            yield self._move(slopes, frame)

    def _move(self, slopes: Slopes, frame: pd.DataFrame) -> Move:
        used = [place for place, name in enumerate(slopes.names) if name in self._X.names]
        values = self._X.values.new_tensor(slopes.values[:, used])
        if 1 < len(values) < self.rows:
            # A unit whose regressors are unknown is given the mean slope.
            known, values = values, values.mean(0).repeat(self.rows, 1)
            values[frame.index.to_numpy(copy=True)] = known
        return Move(slopes.label, [self._X.names.index(slopes.names[place]) for place in used], values)

    def _frame(self) -> pd.DataFrame:
        if self._dataset.variables is None:
            raise SarscoreError(
                "This result was saved without its raw variables, by an earlier release. Fit it again, or "
                'use impacts(by="term").'
            )
        return self._dataset.variables
