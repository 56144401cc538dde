"""The public weights object."""

import copy
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias, get_args

import numpy as np
import pandas as pd
import scipy.sparse as sp
from torch import Tensor

from sarscore.errors import SarscoreError, check_choice, warn
from sarscore.io.ids import unique_ids
from sarscore.io.links.direction import note_one_way
from sarscore.io.links.links import RESCALED, Links, apply_rules, normalise_rows, submatrix, with_ids
from sarscore.io.links.listed import link_options
from sarscore.io.links.values import Values, apply_values
from sarscore.io.progress import stage
from sarscore.io.tables.read import TableSource
from sarscore.linalg.learnt import LinkValues, with_link_values
from sarscore.linalg.sparse import SparseMatrix
from sarscore.linalg.spectrum import spectral_radius
from sarscore.weights import geography, social
from sarscore.weights.contiguity import touching
from sarscore.weights.lag import Lag, operator_of
from sarscore.weights.objects import is_pyg_data, to_links
from sarscore.weights.operator import Operator

Normalization: TypeAlias = Literal["row", "spectral", "none"]
SelfLinks: TypeAlias = Literal["drop", "keep"]
Flow: TypeAlias = Literal["source_to_target", "target_to_source"]
Ids: TypeAlias = Iterable[Hashable]
WeightsSource: TypeAlias = object
"""A matrix, table or graph of any library that `Weights` knows; those share no base class."""


@dataclass(frozen=True)
class Origin:
    """What is known of some weights from their source: whether it names every unit, and its warnings."""

    complete: bool = True  # if not, a unit that the weights do not name has no neighbour
    warnings: tuple[str, ...] = ()


class Weights(Lag):
    """A sparse spatial weights matrix W, with its transpose, its units' ids and its normalisation.

    Row i holds the neighbours of unit i: the units whose outcomes act on i's. The source is copied, never
    changed.

    Args:
        source: A SciPy, NumPy or torch matrix, an integer edge_index of shape (2, links), a DataFrame
            (of edges, or a labelled square matrix), {unit: neighbours}, a networkx or libpysal graph,
            or a PyTorch Geometric `Data`.
        ids: Labels for the rows of a source that has none; otherwise all the units, in the order wanted.
        normalize: "row" (each row sums to 1), "spectral" (the spectral radius is 1) or "none".
        directed: False makes every link run both ways.
        columns: The unit, neighbour and optional weight columns of a table of edges.
        self_links: "drop" or "keep".
        n: The number of units of an edge_index whose last units have no link.
        flow: Which way influence runs along a link from a source to a target. With "target_to_source" the
            source names its neighbour, so the link is W[source, target]. With "source_to_target" it is
            W[target, source], as in PyTorch Geometric. The default is the second for a `Data` object, and
            the first for all else, a bare edge_index included.
        values: What to make of the number on a link: "weight" uses it, "binary" counts all links alike, and
            "inverse" takes 1/value, for distances. The default is "weight", with a warning where the
            numbers look like distances or times.
    """

    def __init__(
        self,
        source: WeightsSource,
        ids: Ids | None = None,
        normalize: Normalization = "row",
        *,
        directed: bool = True,
        columns: Sequence[str | int] | None = None,
        self_links: SelfLinks = "drop",
        n: int | None = None,
        flow: Flow | None = None,
        values: Values | None = None,
    ) -> None:
        check_choice("normalize", normalize, get_args(Normalization))
        check_choice("self_links", self_links, get_args(SelfLinks))
        check_choice("flow", flow, (None, *get_args(Flow)))
        options = link_options(directed, values)
        if isinstance(source, Weights):
            source = Links(source.to_scipy(), source.ids, complete=origin_of(source).complete)
            source.direction_is_known = source.values_are_checked = True
        ids = None if ids is None else unique_ids(ids, "ids")
        links = to_links(source, options, columns, len(ids) if n is None and ids is not None else n)
        if flow is None and directed:
            note_one_way(links)
        apply_values(links, values)
        if flow == "source_to_target" or (flow is None and is_pyg_data(source)):
            links.matrix = links.matrix.T.tocsr()
        if ids is not None:
            links = with_ids(links, ids)
        if n is not None and n != links.matrix.shape[0]:
            raise SarscoreError(f"n={n!r}, but the weights have {links.matrix.shape[0]:,} units.")
        apply_rules(links, self_links)
        if _normalise(links.matrix, normalize) and not links.values_are_known:
            advice = 'To keep their relative sizes across rows, pass normalize="spectral" or "none".'
            links.warnings.append(f"{RESCALED} {advice}")
        operator = _operator_for(links.matrix, normalize)
        self._adopt(operator, links.ids, normalize, Origin(links.complete, tuple(links.warnings)))
        for message in links.warnings:
            warn(message)

    def _adopt(
        self, operator: Operator, ids: pd.Index | None, normalize: Normalization, origin: Origin
    ) -> None:
        super().__init__(operator)
        self.ids, self.normalize, self._origin = ids, normalize, origin
        self.n_isolates = int((operator.sparse.row_counts == 0).sum())

    def __repr__(self) -> str:
        return (
            f"Weights(n={self.n}, nnz={self.nnz}, n_isolates={self.n_isolates}, normalize={self.normalize!r})"
        )

    @property
    def nnz(self) -> int:
        """The number of links."""
        return self._operator.sparse.nnz

    @property
    def matrix(self) -> Tensor:
        """W as a torch CSR tensor."""
        return self._operator.sparse.matrix

    @property
    def transpose(self) -> Tensor:
        """W' as a torch CSR tensor."""
        return self._operator.sparse.transpose

    @property
    def edge_index(self) -> Tensor:
        """A (2, nnz) tensor: the position of each link's unit, and of its neighbour.

        PyTorch Geometric's layers want the rows the other way round: `edge_index.flip(0)`.
        """
        return self._operator.sparse.coordinates.clone()

    def to_scipy(self) -> sp.csr_array:
        """Return a copy of the normalised W, as an (n, n) SciPy CSR array."""
        return self._operator.sparse.to_scipy().copy()

    def with_values(self, values: Tensor) -> "Weights":
        """The same links with new weights, in the order of `edge_index`, normalised as before.

        Gradients of a model's loss reach `values`, so edge weights can be learnt. If `values` requires a
        gradient, the result follows it as an optimiser changes it; otherwise it holds a copy.
        """
        if values.shape != (self.nnz,):
            raise SarscoreError(f"values needs one entry per link, {self.nnz:,}, not {tuple(values.shape)}.")
        if self.normalize == "spectral":
            raise SarscoreError('Spectral normalisation has no gradient here; use normalize="row" or "none".')
        sparse = with_link_values(self._operator.sparse, LinkValues(values, self.normalize == "row"))
        return _assembled(_operator_on(sparse, self.normalize), self.ids, self.normalize, self._origin)

    @classmethod
    @stage("building the weights")
    def knn(
        cls,
        table: TableSource | np.ndarray,
        k: int,
        *,
        coordinates: Sequence[str] | None = None,
        id: str | None = None,
        lonlat: bool | None = None,
        power: float = 0.0,
        normalize: Normalization = "row",
    ) -> Self:
        """Link each unit to its k nearest neighbours.

        Args:
            table: A table, the path of one, or an array of coordinates.
            coordinates: The coordinate columns, x (longitude) first. By default, a map's centroids.
            id: The column of ids.
            lonlat: Whether coordinates are degrees, for great-circle distances. A map knows this itself.
            power: A link's weight is its distance to the power −power.
        """
        return cls(geography.nearest(table, k, coordinates, id, lonlat, power), normalize=normalize)

    @classmethod
    @stage("building the weights")
    def distance_band(
        cls,
        table: TableSource | np.ndarray,
        threshold: float,
        *,
        coordinates: Sequence[str] | None = None,
        id: str | None = None,
        lonlat: bool | None = None,
        power: float = 0.0,
        normalize: Normalization = "row",
    ) -> Self:
        """Link units at most `threshold` apart: kilometres for degrees, else the coordinates' own unit.

        The other arguments are those of `knn`.
        """
        return cls(geography.within(table, threshold, coordinates, id, lonlat, power), normalize=normalize)

    @classmethod
    @stage("building the weights")
    def contiguity(
        cls,
        table: TableSource,
        *,
        rule: Literal["queen", "rook"] = "queen",
        id: str | None = None,
        normalize: Normalization = "row",
        snap: float | None = None,
    ) -> Self:
        """Link the polygons of a map, or of the path of one, that share a point (queen) or an edge (rook).

        Args:
            snap: Borders at most this far apart, in the map's own unit, meet, with or without a common
                vertex. By default vertices must agree but for rounding; with 0, exactly.
        """
        return cls(touching(table, rule, id, snap), normalize=normalize)

    @classmethod
    @stage("building the weights")
    def from_groups(
        cls,
        table: TableSource,
        group: str | Sequence[str],
        *,
        id: str | None = None,
        normalize: Normalization = "row",
    ) -> Self:
        """Link every two units that have the same value in the column or columns `group`."""
        return cls(social.same_group(table, group, id), normalize=normalize)

    @classmethod
    @stage("building the weights")
    def from_nominations(
        cls,
        table: TableSource,
        columns: Sequence[str],
        *,
        id: str,
        within: str | None = None,
        rank_weights: Sequence[float] | None = None,
        unknown: Literal["raise", "drop"] = "raise",
        normalize: Normalization = "row",
        key: str | None = None,
    ) -> Self:
        """Link each unit to those whose ids it names in `columns`, first choice first.

        Args:
            id: The column of ids.
            key: The column that nominations refer to, if not `id`: a roster number, say.
            within: The column, such as a school, inside which `key` is unique and nominations stay.
            rank_weights: A weight for each of `columns`; 1 for all by default.
            unknown: "raise" or "drop", for a nomination of someone who is not in the table.
        """
        links = social.nominated(table, columns, id, key, within, rank_weights, unknown)
        return cls(links, normalize=normalize)


def origin_of(weights: Weights) -> Origin:
    """Return what is known of the weights from their source."""
    return weights._origin


def frozen(weights: Weights) -> Weights:
    """Return weights fixed at their present values; the same object, unless its values are being learnt."""
    sparse = operator_of(weights).sparse
    if not sparse.is_learnt:
        return weights
    operator = _operator_on(sparse.frozen(), weights.normalize)
    return _assembled(operator, weights.ids, weights.normalize, origin_of(weights))


def restore(matrix: sp.csr_array, ids: Ids | None, normalize: Normalization, origin: Origin) -> Weights:
    """Return `Weights` for a matrix that is already normalised, without changing it."""
    labels = None if ids is None else unique_ids(ids, "ids")
    return _assembled(_operator_for(sp.csr_array(matrix), normalize), labels, normalize, origin)


def select(weights: Weights, positions: np.ndarray, ids: pd.Index | None) -> Weights:
    """Return the weights of the units at `positions`, normalised again; −1 is a new unit with no link.

    Normalising only scales rows, so the raw weights are not needed to do it again.
    """
    in_order = len(positions) >= weights.n and (positions[: weights.n] == np.arange(weights.n)).all()
    if in_order and len(positions) == weights.n:
        selected = weights if ids is weights.ids else copy.copy(weights)
        selected.ids = ids
        return selected
    sparse, origin = operator_of(weights).sparse.frozen(), replace(origin_of(weights), complete=True)
    if in_order and (positions[weights.n :] < 0).all():
        return _assembled(
            _operator_on(sparse.padded(len(positions)), weights.normalize), ids, weights.normalize, origin
        )
    matrix = submatrix(sparse.to_scipy(), positions)
    if matrix.nnz < weights.nnz:
        _normalise(matrix, weights.normalize)
    return _assembled(_operator_for(matrix, weights.normalize), ids, weights.normalize, origin)


def _assembled(operator: Operator, ids: pd.Index | None, normalize: Normalization, origin: Origin) -> Weights:
    weights = object.__new__(Weights)
    weights._adopt(operator, ids, normalize, origin)
    return weights


def _operator_on(sparse: SparseMatrix, normalize: Normalization) -> Operator:
    return Operator(sparse, None if normalize == "none" else 1.0)


def _operator_for(matrix: sp.csr_array, normalize: Normalization) -> Operator:
    operator = _operator_on(SparseMatrix.from_scipy(matrix), normalize)
    _ = operator.trace_and_squares  # part of building W, so that a fit passes over the data alone
    return operator


def _normalise(matrix: sp.csr_array, normalize: str) -> bool:
    """Normalise in place. Return whether rows were rescaled that were neither 0/1 nor normalised."""
    if normalize == "row":
        return normalise_rows(matrix)
    if normalize == "spectral" and matrix.nnz:
        radius = spectral_radius(matrix)
        if radius == 0:
            raise SarscoreError(
                'The graph has no cycle, so its spectral radius is 0. Pass normalize="row" or "none", '
                "or directed=False if links run both ways."
            )
        matrix.data /= radius
    return False
