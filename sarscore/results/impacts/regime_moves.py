"""Impacts under regimes. A regime's row is the mean effect of changing a regressor at one of its units."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.linalg.sparse import SparseMatrix
from sarscore.models.base import SpatialModel, system_of
from sarscore.models.core.system import System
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
        self._members = _memberships(regime_codes(dataset, specification.regimes), len(self._labels))
        self._specification = specification
        self._matrices, self.rows = len(dataset.weights), self._moves.rows
        self.channels = 1 + self._matrices * len(self._labels) * bool(specification.durbin)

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
                _RowMaskedLag(lag, members[:: self.rows // lag.n])
                for lag in operators_of(weights)[: self._matrices]
                for members in self._members.unbind(1)
            ]
        return system

    def _columns(self, name: str, source: str) -> list[int]:
        """Return the position of each regime's coefficient of `name`, the term `source` or its lag."""
        varies = self._specification.varies(source)
        return [self._names.index(f"{name}|{label}" if varies else name) for label in self._labels]

    def _split(self, move: Move) -> Move:
        """Return a move on the split columns, where each row's slope goes to its own regime's column."""
        names = [self._unsplit_names[column] for column in move.columns]
        slopes = (move.slopes[:, :, None] * self._members[:, None]).flatten(1)
        return Move(move.label, [column for name in names for column in self._columns(name, name)], slopes)

    def _in_each_regime(self, move: Move) -> Iterator[Move]:
        """Yield the move in each regime, scaled so that its mean over all rows is the regime's mean."""
        split, count = self._split(move), len(self._labels)
        for code, label in enumerate(self._labels):
            share = float(self._members[:, code].mean())
            yield Move(
                f"{move.label}|{label}", split.columns[code::count], split.slopes[:, code::count] / share
            )


def _memberships(codes: Tensor, count: int) -> Tensor:
    """Return the regimes' (rows, count) dummies. A row of unknown regime has the others' mean."""
    members = (codes[:, None] == torch.arange(count, device=codes.device)).double()
    members[codes < 0] = members[codes >= 0].mean(0)
    return members


class _RowMaskedLag(Operator):
    """W with each row times its share in a regime. It multiplies through `lag`, which may count hops."""

    def __init__(self, lag: Operator, shares: Tensor) -> None:
        matrix = sp.csr_array(sp.diags_array(shares.cpu().numpy()) @ lag.sparse.to_scipy())
        matrix.sort_indices()
        super().__init__(SparseMatrix.from_scipy(matrix), lag.spectral_radius)
        self._lag, self._shares = lag, shares[:, None]

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        if transposed:
            return self._lag.product(block * self._shares.to(block.dtype), True, scale, add, out)
        image = self._lag.product(block, False, scale) * self._shares.to(block.dtype)
        image = image if add is None else add + image
        return image if out is None else out.copy_(image)
