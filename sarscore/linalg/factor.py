"""QR factorisations and orthonormal bases of tall blocks.

A well-conditioned block takes the quick way, Cholesky of its cross-product; any other takes Householder QR.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sarscore.linalg.blocks import mix_columns
from sarscore.linalg.rows import cross, merged_r_factor

_GRAM_CONDITION_LIMIT = 1e5  # a Gram matrix this well conditioned keeps ten digits
_DEPENDENCE_TOLERANCE = 1e-10
_QR_ELEMENTS = 1 << 18
_LEAST_SQUARE, _SAFE_SQUARE = 1e-4, 0.05  # of a direction, where the columns have length 1


class DependentColumn(Exception):
    """Raised when `column` of a block is a linear combination of the earlier columns `partners`."""

    def __init__(self, column: int, partners: list[int]) -> None:
        self.column, self.partners = column, partners


@dataclass
class Factor:
    """The factorisation block = QR of an (n, k) block, where the orthonormal Q is `basis @ to_orthonormal`.

    The basis is the block itself when that is well conditioned, and Q to within rounding otherwise;
    either way its cross-products are safe to form.
    """

    upper: Tensor  # R, (k, k)
    inverse: Tensor  # R⁻¹
    basis: Tensor  # (n, k)
    to_orthonormal: Tensor  # (k, k)

    def orthonormal(self) -> Tensor:
        """Return Q, (n, k)."""
        return mix_columns(self.basis, self.to_orthonormal)

    def coordinates(self, other: Tensor) -> Tensor:
        """Return Q' @ other, (k, m) for an (n, m) block."""
        return self.to_orthonormal.T @ cross(self.basis, other)


def factor(block: Tensor) -> Factor:
    """Return the QR factorisation of a block. Raise DependentColumn unless it has full column rank."""
    quick = _from_gram(block)
    if quick is not None:
        return quick
    upper = r_factor(block)
    _check_rank(upper)
    inverse = _invert(upper)
    basis = mix_columns(block, inverse)
    correction = torch.linalg.cholesky(cross(basis, basis), upper=True)
    to_orthonormal = _invert(correction)
    return Factor(correction @ upper, inverse @ to_orthonormal, basis, to_orthonormal)


def span(block: Tensor) -> Tensor:
    """Return an (n, rank) orthonormal basis of a block's columns, which may be linearly dependent."""
    return span_factor(block).orthonormal()


def span_factor(block: Tensor) -> Factor:
    """Return that basis as a factorisation, which saves forming it where only `coordinates` are needed."""
    if (quick := _from_gram(block)) is not None:
        return quick
    upper = r_factor(block)
    lengths = upper.norm(dim=0).clamp_min(torch.finfo(block.dtype).tiny)
    _, singular, directions = torch.linalg.svd(upper / lengths, full_matrices=False)
    kept = singular > 10 * _DEPENDENCE_TOLERANCE
    mixing = torch.where(upper.any(0)[:, None], directions[kept].T / singular[kept] / lengths[:, None], 0)
    return factor(mix_columns(block, mixing))


def main_span(block: Tensor) -> Tensor:
    """Return an orthonormal basis of a block's columns, less what is nearly dependent. float32 is enough."""
    for _ in range(2):  # the second pass restores the digits that the first lost
        gram = cross(block, block).double()
        scales = torch.where(gram.diagonal() > 0, gram.diagonal().rsqrt(), 0)
        squares, axes = torch.linalg.eigh(gram * torch.outer(scales, scales))
        kept = squares > _LEAST_SQUARE
        block = mix_columns(block, (scales[:, None] * axes[:, kept] / squares[kept].sqrt()).to(block.dtype))
        if not (squares[kept] < _SAFE_SQUARE).any():
            break
    return block


def _from_gram(block: Tensor) -> Factor | None:
    """Return the QR factorisation by Cholesky of block' block, or None if that is ill conditioned."""
    gram = cross(block, block)
    upper, failed = torch.linalg.cholesky_ex(gram, upper=True)
    if failed:
        return None
    inverse = _invert(upper)
    condition = float(gram.diagonal() @ inverse.square().sum(1))  # of the Gram matrix of unit columns
    return Factor(upper, inverse, block, inverse) if condition < _GRAM_CONDITION_LIMIT else None


def _invert(upper: Tensor) -> Tensor:
    identity = torch.eye(len(upper), dtype=upper.dtype, device=upper.device)
    return torch.linalg.solve_triangular(upper, identity, upper=True)


def r_factor(block: Tensor) -> Tensor:
    """Return the R of block = QR, by Householder QR of cache-sized groups of rows."""
    rows = max(_QR_ELEMENTS // block.shape[1], 8 * block.shape[1])
    pieces = [torch.linalg.qr(piece, mode="r").R for piece in block.split(rows)]
    return merged_r_factor(torch.linalg.qr(torch.cat(pieces), mode="r").R)


def _check_rank(upper: Tensor) -> None:
    """Raise DependentColumn for the first column that R shows to depend on earlier ones."""
    lengths = upper.norm(dim=0)
    for column in range(upper.shape[1]):
        if column < len(upper) and abs(upper[column, column]) > _DEPENDENCE_TOLERANCE * lengths[column]:
            continue
        shares = (_invert(upper[:column, :column]) @ upper[:column, column]) * lengths[:column]
        raise DependentColumn(column, (shares.abs() > 1e-7 * lengths[column]).nonzero()[:, 0].tolist())
