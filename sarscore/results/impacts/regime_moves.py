"""Impacts under regimes. A regime's row is the mean effect of changing a regressor at one of its units."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.models.base import SpatialModel, system_of
from sarscore.models.core.system import System
from sarscore.models.error_laws.regimes import rows_of
from sarscore.problem.assembly import regressors
from sarscore.problem.durbin import lag_names
from sarscore.problem.regimes import regime_codes
from sarscore.problem.specification import Specification
from sarscore.results.impacts.changes import Move, Moves
from sarscore.weights.lag import Lags, operators_of
from sarscore.weights.operator import Operator


class RegimeMoves:
    """`Moves` for a fit with regimes, where a column of X may be split into one for each regime.

    A regressor reaches y through `channels` routes: 0 is its own term, and each other is its spatial lag by
    one regime's rows of one matrix.
    """

    def __init__(self, dataset: Dataset, specification: Specification) -> None:
        assert specification.regimes is not None
        whole = replace(specification, regimes=None)
        self._moves, self._unsplit_names = Moves(dataset, whole), regressors(dataset, whole).names
        self._names, self._labels = regressors(dataset, specification).names, specification.regimes.labels
        self._codes, self._specification = regime_codes(dataset, specification.regimes), specification
        self._matrices, self.rows = len(dataset.weights), self._moves.rows
        self._by_unit = self._codes.view(dataset.weights[0].n, -1)
        self.channels = 1 + self._matrices * len(self._labels) * bool(specification.durbin)
        if specification.durbin and (self._by_unit != self._by_unit[:, :1]).any():
            raise SarscoreError(
                "The impacts of lagged regressors need each unit to stay in one regime. Compare two calls of "
                "predict() instead."
            )

    def of_terms(self) -> Iterator[Move]:
        """Yield a move for each term in each regime, labelled "term|regime"."""
        for move in self._moves.of_terms():
            yield from self._in_each_regime(move)

    def of_variables(self) -> Iterator[Move]:
        """Yield a move for each variable in each regime, labelled "variable|regime"."""
        for move in self._moves.of_variables():
            yield from self._in_each_regime(move)

    def named(self, label: str) -> Move:
        """Return the move with this label at every unit, each through its own regime's columns."""
        return self._split(self._moves.named(label))

    def lags_of(self, column: int) -> list[tuple[int, int]]:
        """Return (channel, position in β) for each spatial lag of a column of X; none if it is not lagged."""
        (source,) = (name for name in self._unsplit_names if column in self._columns(name, name))
        if source not in (self._specification.durbin or ()):
            return []
        lagged = [
            place for name in lag_names([source], self._matrices) for place in self._columns(name, source)
        ]
        return list(enumerate(lagged, 1))

    def bind(self, model: SpatialModel, weights: Lags) -> System:
        """Return the model's system, whose `lags` are each regime's rows of each matrix if X is lagged."""
        system = copy.copy(system_of(model, weights))
        if self.channels > 1:
            system.lags = [
                _RowMaskedLag(lag, self._by_unit[:, 0] == code)
                for lag in operators_of(weights)[: self._matrices]
                for code in range(len(self._labels))
            ]
        return system

    def _columns(self, name: str, source: str) -> list[int]:
        """Return the position of each regime's coefficient of `name`, the term `source` or its lag."""
        varies = self._specification.varies(source)
        return [self._names.index(f"{name}|{label}" if varies else name) for label in self._labels]

    def _split(self, move: Move) -> Move:
        """Return a move on the split columns, where each row's slope goes to its own regime's column."""
        names = [self._unsplit_names[column] for column in move.columns]
        members = torch.nn.functional.one_hot(self._codes, len(self._labels))
        slopes = (move.slopes[:, :, None] * members[:, None]).flatten(1)
        return Move(move.label, [column for name in names for column in self._columns(name, name)], slopes)

    def _in_each_regime(self, move: Move) -> Iterator[Move]:
        """Yield the move in each regime, scaled so that its mean over all rows is the regime's mean."""
        split, count = self._split(move), len(self._labels)
        for code, label in enumerate(self._labels):
            share = float((self._codes == code).double().mean())
            yield Move(
                f"{move.label}|{label}", split.columns[code::count], split.slopes[:, code::count] / share
            )


class _RowMaskedLag(Operator):
    """W with zero outside the `chosen` rows. It multiplies through `lag`, which may be counting hops."""

    def __init__(self, lag: Operator, chosen: Tensor) -> None:
        super().__init__(rows_of(lag.sparse.to_scipy(), chosen), lag.spectral_radius)
        self._lag, self._chosen = lag, chosen[:, None]

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        if transposed:
            return self._lag.product(block * self._chosen, True, scale, add, out)
        image = self._lag.product(block, False, scale) * self._chosen
        image = image if add is None else add + image
        return image if out is None else out.copy_(image)
