"""The linear-quadratic form s_j = ε'A_jε + b_j'ε of Theorems 1 and 2, with its mean and covariance."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.sparse import SparseMatrix
from sarscore.linear_quadratic.probes import ErrorMoments, FormMoments, Quadratics
from sarscore.linear_quadratic.sampling import FirstRound

Moment = float | Tensor | np.ndarray


class LinearQuadraticForm:
    """s = (ε'A₁ε, …, ε'A_dε)' + B'ε, for independent errors ε of mean zero.

    Each of the d items of `quadratic` is a dense or sparse matrix (torch, NumPy or SciPy; only its
    symmetric part matters), None for zero, or a function that multiplies an (n, k) tensor by a
    symmetric matrix. `linear` is B, of shape (n, d). Give `n` when nothing else tells it.

        form = LinearQuadraticForm([A, None], B)
        values = form(torch.randn(1000, n, dtype=torch.float64))     # (1000, 2)
        form.mean(), form.covariance(third=2.0, fourth=9.0)
    """

    def __init__(self, quadratic: Sequence[Any], linear: Any = None, *, n: int | None = None) -> None:
        if not isinstance(quadratic, list | tuple) or not quadratic:
            raise SarscoreError("quadratic is a list with one matrix, function or None for each element.")
        shapes = [np.shape(matrix) for matrix in quadratic if matrix is not None and not callable(matrix)]
        if linear is not None:
            linear = _as_tensor(linear)
            linear = linear[:, None] if linear.dim() == 1 else linear
        sizes = [n, None if linear is None else len(linear), *(shape[0] for shape in shapes if shape)]
        n = next((size for size in sizes if size is not None), None)
        if n is None:
            raise SarscoreError("Nothing tells the number of errors in this form; pass n=.")
        if linear is None:
            device = next((matrix.device for matrix in quadratic if isinstance(matrix, Tensor)), None)
            linear = torch.zeros(n, len(quadratic), dtype=torch.float64, device=device)
        if any(tuple(shape) != (n, n) for shape in shapes) or linear.shape != (n, len(quadratic)):
            raise SarscoreError(
                f"A form of {len(quadratic)} elements in {n} errors needs matrices of shape {(n, n)} and "
                f"linear of shape {(n, len(quadratic))}; "
                f"got {[tuple(s) for s in shapes]} and {tuple(linear.shape)}."
            )
        rows = [row for row, matrix in enumerate(quadratic) if matrix is not None]
        products = [_symmetric_product(quadratic[row]) for row in rows]
        self.linear: Tensor = linear
        self._quadratics = Quadratics(
            lambda block: [product(block) for product in products], rows, [1.0] * len(rows)
        )

    @property
    def n(self) -> int:
        """Return the number of errors."""
        return self.linear.shape[0]

    @property
    def d(self) -> int:
        """Return the number of elements of s."""
        return self.linear.shape[1]

    def images(self, block: Tensor) -> list[Tensor | None]:
        """Return A_j @ block, (n, k), for each element, with A_j symmetrised; None where A_j is zero."""
        quadratics = self._quadratics
        images: list[Tensor | None] = [None] * self.d
        for row, scale, image in zip(
            quadratics.rows, quadratics.scales, quadratics.apply(block), strict=False
        ):
            images[row] = scale * image
        return images

    def __call__(self, errors: Tensor | np.ndarray) -> Tensor:
        """Return s, not centred: (d,) for errors of shape (n,), and (batch, d) for (batch, n)."""
        errors = _as_tensor(errors).to(self.linear.device)
        if errors.dim() not in (1, 2) or errors.shape[-1] != self.n:
            raise SarscoreError(
                f"errors must have shape ({self.n},) or (batch, {self.n}), not {tuple(errors.shape)}."
            )
        block = errors.reshape(-1, self.n).T.contiguous()
        zero = block.new_zeros(block.shape[1])
        quadratic = [zero if image is None else (block * image).sum(0) for image in self.images(block)]
        return (torch.stack(quadratic, 1) + block.T @ self.linear).reshape(*errors.shape[:-1], self.d)

    def mean(self, variance: Moment = 1.0, *, probes: int | None = None, seed: int = 0) -> Tensor:
        """Return the (d,) mean E s_j = tr(ΣA_j), with Σ the diagonal matrix of the errors' variances.

        By default it is exact. With `probes`, it is estimated from that many seeded ±1 vectors.
        """
        return moments_of(self, error_moments(self, variance, 0.0, None), probes, seed).mean()

    def covariance(
        self,
        variance: Moment = 1.0,
        third: Moment = 0.0,
        fourth: Moment | None = None,
        *,
        probes: int | None = None,
        seed: int = 0,
    ) -> Tensor:
        """Return the (d, d) covariance of s, by Theorem 1.

        The arguments are E ε², E ε³ and E ε⁴ (3·variance² if None), for all units or for each. By default it
        is exact and takes n products with each matrix. With `probes`, traces and diagonals are estimated
        without bias from that many seeded ±1 vectors.
        """
        errors = error_moments(self, variance, third, fourth)
        return moments_of(self, errors, probes, seed).replicates().actual[0]


def form_of(quadratics: Quadratics, linear: Tensor) -> LinearQuadraticForm:
    """Return the form with these matrices and the (n, d) linear coefficients B, without checking them."""
    form = object.__new__(LinearQuadraticForm)
    form._quadratics, form.linear = quadratics, linear
    return form


def quadratics_of(form: LinearQuadraticForm) -> Quadratics:
    """Return a form's matrices A_j, as the package works with them."""
    return form._quadratics


def stacked(form: LinearQuadraticForm, other: LinearQuadraticForm) -> LinearQuadraticForm:
    """Return the form whose elements are those of `form`, followed by those of `other`."""
    first, second = quadratics_of(form), quadratics_of(other)
    known = first.diagonals is not None and second.diagonals is not None
    quadratics = Quadratics(
        lambda block: _joined_images(first.apply(block), len(first.rows), second.apply(block)),
        first.rows + [form.d + row for row in second.rows],
        first.scales + second.scales,
        torch.promote_types(first.probe_dtype, second.probe_dtype),
        (first.diagonals or []) + (second.diagonals or []) if known else None,
    )
    return form_of(quadratics, join_columns([form.linear, other.linear]))


def moments_of(
    form: LinearQuadraticForm, errors: ErrorMoments, probes: int | FirstRound | None, seed: int
) -> FormMoments:
    """Return the sums from which a form's mean and covariance follow.

    They come from the form's closed form if it has one, or else from `probes` ±1 vectors; with None they are
    exact.
    """
    moments = FormMoments(quadratics_of(form), form.linear, errors, seed)
    if quadratics_of(form).closed_form is not None:
        moments.use_closed_form()
    elif probes is None:
        moments.use_all_units()
    elif isinstance(probes, FirstRound):
        moments.start(probes)
    elif probes < 2:
        raise SarscoreError(f"probes={probes} is too few: use at least 2, or None for exact moments.")
    else:
        moments.add_probes(probes)
    return moments


def error_moments(
    form: LinearQuadraticForm, variance: Moment, third: Moment, fourth: Moment | None
) -> ErrorMoments:
    """Return the variance, skewness and excess kurtosis of errors with these E ε², E ε³ and E ε⁴."""
    second = _per_unit(form, "variance", variance)
    if (second < 0).any():
        raise SarscoreError("variance must not be negative.")
    divisor = torch.where(second > 0, second, 1.0)
    skewness = _per_unit(form, "third", third) / divisor**1.5
    kurtosis = second.new_zeros(()) if fourth is None else _per_unit(form, "fourth", fourth) / divisor**2 - 3
    return ErrorMoments(
        *(moment if moment.dim() else float(moment) for moment in (second, skewness, kurtosis))
    )


def _per_unit(form: LinearQuadraticForm, name: str, moment: Moment) -> Tensor:
    values = _as_tensor(moment).to(form.linear.device)
    if values.shape not in ((), (form.n,)) or not values.isfinite().all():
        raise SarscoreError(f"{name} must be one finite number, or one for each of the {form.n:,} errors.")
    return values


def _joined_images(first: list[Tensor], count: int, second: list[Tensor]) -> list[Tensor]:
    """Return two forms' products with a block, with the by-products of the first moved to the end."""
    return first[:count] + second + first[count:]


def _as_tensor(values: Any) -> Tensor:
    return values.double() if isinstance(values, Tensor) else torch.from_numpy(np.array(values, np.float64))


def _symmetric_product(matrix: Any) -> Callable[[Tensor], Tensor]:
    if callable(matrix):
        return matrix
    if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
        entries = matrix.detach().to_sparse_coo().coalesce().cpu()
        matrix = sp.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), matrix.shape)
    if sp.issparse(matrix):
        csr = sp.csr_array(matrix, dtype=np.float64)
        symmetric = sp.csr_array((csr + csr.T) / 2)
        symmetric.sum_duplicates()
        return SparseMatrix.from_scipy(symmetric).product
    dense = _as_tensor(matrix)
    dense = (dense + dense.T) / 2
    return lambda block: dense.to(block.device) @ block
