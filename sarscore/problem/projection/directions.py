"""The directions of ε that an unknown could explain, and the projection Q off them.

With A = RS, where R whitens the disturbances, they are the columns of Z = R Z₀, and Z₀ holds

- the columns of the absorbed effects and trends;
- the unit vector e_i of each row whose regressors are unknown;
- S e_i for each unit whose y is unknown;
- in its place W e_i, if the unit lacks both. Beside e_i that spans the same, and it does not depend on λ.
  With several matrices, Σλ_k W_k e_i would turn with their ratio and vanish at zero, so each W_k e_i is taken
  if `lags_apart`.

Z₀ is sparse, and may be rank deficient. Where the unknowns are given `in_errors`, Z is Z₀ itself.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.linalg.blocks import DENSE_LIMIT, empty_like, random_signs
from sarscore.linalg.projector import Projector
from sarscore.linalg.sparse import Combinations, Rectangular, SparseMatrix
from sarscore.models.core.filters import Filter, SpatialFilter
from sarscore.problem.errors.independent import ErrorLaw
from sarscore.problem.projection.demeaning import leading_factors
from sarscore.problem.projection.reduced import ReducedProjector, has_thin_gram, inverse_lengths
from sarscore.problem.projection.unknowns import Unknowns

# Z'Z is factorised where that is quicker than iterating, and always up to n = DENSE_LIMIT.
_FACTORED_COLUMNS = 400
_FACTORED_ROWS = 20_000
_RIDGE = 1e-6  # large enough that rounding error in a null space is not mistaken for a gradient
_RANK_PROBE_ELEMENTS = 1_000_000


class Directions:
    """Z₀ as a function of λ. Its columns run in the order of the list above.

    `filled` are the rows whose y gets a least-squares value, from the columns that start at `first_filled`.
    """

    def __init__(self, unknowns: Unknowns, law: ErrorLaw, like: Tensor) -> None:
        lag_matrices = law.linear.lag_matrices
        assert lag_matrices is not None
        self.like, self._split = like, len(lag_matrices.of_y)
        # The law whose R filters Z₀, if any does, and the lags that R is a sparse sum of.
        is_filtered = unknowns.in_errors is None and (law.structure is not None or lag_matrices.of_errors)
        self._law = law if is_filtered else None
        self.sparse_lags = lag_matrices.of_errors if is_filtered and law.structure is None else []
        self.is_sparse = not is_filtered or law.structure is None
        n, lags = len(like), [lag.sparse.to_scipy(transposed=True) for lag in lag_matrices.of_y]
        identity, no_mean = sp.eye_array(n, format="csr"), unknowns.missing_regressors
        # Rows with a unit vector of their own are left out of the other columns, which spans the same.
        others = sp.diags_array((~no_mean).astype(float), format="csr")
        lagged_alone = unknowns.missing_y & no_mean & (len(lags) < 2 or unknowns.lags_apart)
        self.filled = np.flatnonzero(unknowns.missing_y & ~lagged_alone)
        leading = [*(factor.columns() for factor in unknowns.factors.values()), identity[no_mean]]
        trailing = [lag[lagged_alone] @ others for lag in lags]
        trailing += [] if unknowns.in_errors is None else [unknowns.in_errors]
        self.first_filled = sum(part.shape[0] for part in leading)
        fixed = sp.vstack([*leading, identity[self.filled] @ others, *trailing], format="csr")
        count = fixed.shape[0]
        places = self.first_filled + np.arange(len(self.filled))
        placing = sp.csr_array((np.ones(len(places)), (places, self.filled)), (count, n))
        moving = [placing @ lag @ others for lag in lags] if len(self.filled) else []
        self._transposed_terms = [fixed, *moving]
        # Unless R mixes them, these columns are orthogonal. A row that lacks y alone would spoil a trend's.
        first = [] if is_filtered else leading_factors(unknowns)[: 1 if len(self.filled) else None]
        marks = [any(factor is each for each in first) for factor in unknowns.factors.values()]
        sizes = [part.shape[0] for part in leading]
        self.orthogonal = np.repeat([*marks, not is_filtered, False], [*sizes, count - sum(sizes)])
        self.is_fixed = not moving and not is_filtered
        self.is_factored = n <= DENSE_LIMIT or (count <= _FACTORED_COLUMNS and n <= _FACTORED_ROWS)
        self._last: tuple[list[float], SparseProjector] | None = None

    def at(self, theta: Tensor) -> "SparseProjector":
        """Return the projection off Z at θ. The last one is kept, since it is asked for many times."""
        values = theta.tolist()
        if self._last is None or not (self.is_fixed or self._last[0] == values):
            lam, rho = values[: self._split], values[self._split :]
            R = SpatialFilter([], []) if self._law is None else self._law.whitening(theta)
            self._last = values, SparseProjector(self, R, lam, rho)
        return self._last[1]

    def columns(self, lam: Sequence[float]) -> Rectangular:
        """Return Z₀' at λ."""
        if len(self._transposed_terms) == 1:
            return self._fixed_columns
        signed = [1.0, *(-value for value in lam)]
        return Rectangular(*(side.at(signed) for side in self._moving_columns))

    def gram(self, lam: Sequence[float]) -> SparseMatrix | None:
        """Return Z'Z at λ, or None unless conjugate gradients are quicker with it than with Z and Z'."""
        if self._grams is None:
            return None
        signed = [1.0, *(-value for value in lam)][: len(self._transposed_terms)]
        products = [a * b for a, b in itertools.combinations_with_replacement(signed, 2)]
        return SparseMatrix.from_symmetric(self._grams.at(products))

    @cached_property
    def _fixed_columns(self) -> Rectangular:
        return Rectangular(self._transposed_terms[0])

    @cached_property
    def _moving_columns(self) -> tuple[Combinations, Combinations]:
        return Combinations(self._transposed_terms), Combinations([term.T for term in self._transposed_terms])

    @cached_property
    def _grams(self) -> Combinations | None:
        """The matrices that each product of two of (1, −λ) multiplies in Z'Z."""
        terms = self._transposed_terms
        if self._law is not None or self.is_factored or not has_thin_gram(terms):
            return None
        pairs = itertools.combinations_with_replacement(terms, 2)
        products = [(first is second, first @ second.T) for first, second in pairs]
        return Combinations([each if is_square else each + each.T for is_square, each in products])


class SparseProjector(Projector):
    """Q at one θ, from λ, and R with its parameters."""

    steps_in_a_round = 2000  # Z may be rank deficient, so restart from the true residual sooner
    failure = (
        "The missing values and absorbed effects could not be projected out: what is observed barely "
        "determines them. Absorb fewer effects, or fit a part of the network that is better observed."
    )

    def __init__(self, directions: Directions, R: Filter, lam: Sequence[float], rho: Sequence[float]) -> None:
        self._directions, self._R, self._lam, self._rho = directions, R, lam, rho
        self._columns = directions.columns(lam)
        transpose = self._columns.to_scipy()
        self.is_factored, like = directions.is_factored, directions.like
        self._reduced = None
        if directions.orthogonal.any() and not self.is_factored:
            self._reduced = ReducedProjector(transpose, directions.orthogonal, like)
            self._reduced.steps_in_a_round, self._reduced.failure = self.steps_in_a_round, self.failure
        super().__init__(
            lambda coefficients: R.apply(self.spread(coefficients)),
            lambda block: self._columns.product(R.apply(block, transposed=True)),
            like.new_tensor(inverse_lengths(transpose))[:, None],
        )

    def __call__(self, block: Tensor, accuracy: float = 1e-10) -> Tensor:
        return (super().__call__ if self._reduced is None else self._reduced)(block, accuracy)

    def fit(self, block: Tensor, accuracy: float = 1e-10) -> tuple[Tensor, Tensor]:
        if self._reduced is not None:
            return self._reduced.fit(block.double(), accuracy)
        # The ridge magnifies rounding error in a null space, which a finer aim would chase.
        return super().fit(block, max(accuracy, 1e-10) if self.is_factored else accuracy)

    @cached_property
    def _gram(self) -> SparseMatrix | None:
        return self._directions.gram(self._lam)

    def _normal(self, direction: Tensor) -> Tensor:
        return super()._normal(direction) if self._gram is None else self._gram.product(direction)

    def spread(self, coefficients: Tensor) -> Tensor:
        """Return Z₀ @ coefficients: what the unknowns take from the disturbances Sy − Xβ."""
        return self._columns.product(coefficients, transposed=True)

    def refilled(self, outcomes: Tensor, coefficients: Tensor) -> Tensor:
        """Return (n, k) outcomes with least-squares values where y is unknown, from their errors' fit."""
        rows, first = self._directions.filled, self._directions.first_filled
        if not len(rows):
            return outcomes
        index, refilled = torch.from_numpy(rows).to(outcomes.device), empty_like(outcomes).copy_(outcomes)
        return refilled.index_put_((index,), outcomes[index] - coefficients[first : first + len(rows)])

    def leverage(self) -> Tensor:
        """Return diag(I − Q), (n,): exact where Z'Z is factorised, or else as if Z were orthogonal."""
        if self.is_factored:
            columns = self._dense().T
            return (columns * self._precondition(columns)).sum(0).clamp(0, 1)
        squares = self._explicit().power(2)
        shares = squares @ (1 / np.maximum(squares.sum(axis=0), 1e-300))
        return self._scales.new_tensor(shares).clamp(0, 1)

    def rank(self) -> int:
        """Return Z's rank: exact where Z'Z is factorised, or else from probes of its small null space."""
        if not len(self._scales):
            return 0
        if self.is_factored:
            return int((torch.linalg.eigvalsh(self._scaled_gram()) > 1e-10).sum())
        scales = self._scales
        count = max(1, min(16, _RANK_PROBE_ELEMENTS // len(self._directions.like)))
        signs = random_signs(len(scales), count, np.random.default_rng(0), scales.dtype, scales.device)
        is_small = len(self._directions.like) <= _FACTORED_ROWS
        recovered = self.fit(self._apply((signs * scales).contiguous()), 1e-9 if is_small else 1e-3)[0]
        recovered = recovered / torch.where(scales > 0, scales, 1)
        if is_small:  # what the probes lose spans the whole null space, unless that has more dimensions
            lost = torch.linalg.svdvals((signs - recovered) * (scales > 0))
            if (nullity := int((lost > 1e-4).sum())) < count:
                return int(scales.count_nonzero()) - nullity
        return round(float((signs * recovered).sum()) / count)

    def _precondition(self, gradient: Tensor) -> Tensor:
        if not self.is_factored:
            return super()._precondition(gradient)
        return (torch.cholesky_solve(gradient * self._scales, self._cholesky) * self._scales).contiguous()

    @cached_property
    def _cholesky(self) -> Tensor:
        gram = self._scaled_gram()
        gram.diagonal().add_(_RIDGE)
        return torch.linalg.cholesky(gram)

    def _scaled_gram(self) -> Tensor:
        if self._directions.is_sparse:
            Z = self._explicit()
            return self._scales.new_tensor((Z.T @ Z).toarray()) * (self._scales * self._scales.T)
        columns = self._dense() * self._scales.T
        return columns.T @ columns

    def _dense(self) -> Tensor:
        """Return Z, where it has few columns."""
        columns = self._scales.new_tensor(self._explicit().toarray())
        return columns if self._directions.is_sparse or not len(self._scales) else self._R.apply(columns)

    def _explicit(self) -> sp.csr_array:
        """Return Z, or Z₀ if R is not sparse."""
        matrix = self._columns.to_scipy(transposed=True)
        lagged = [lag.sparse.to_scipy() @ matrix for lag in self._directions.sparse_lags]
        return _combined([matrix, *lagged], self._rho)


def _combined(terms: Sequence[sp.csr_array], coefficients: Sequence[float]) -> sp.csr_array:
    """Return the first term, less each further one times its coefficient."""
    total = terms[0]
    for term, coefficient in zip(terms[1:], coefficients, strict=False):
        total = total - coefficient * term
    return total
