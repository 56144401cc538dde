"""A panel's lag and its fixed-effects transformation (Lee and Yu 2010), with no Kronecker product.

Rows run unit by unit. Removing an effect keeps the coordinates orthogonal to the constant, so T
periods become T − 1 uncorrelated cross-sections, and with period effects n units become n − 1.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from sarscore.linalg.sparse import SparseMatrix
from sarscore.weights.lag import Lag, operator_of
from sarscore.weights.operator import Operator


def _reflect(values: Tensor, dim: int) -> Tensor:
    """The Householder reflection, along one axis, that swaps the constant direction with the first."""
    size = values.shape[dim]
    normal = values.new_full((size,), 1 / math.sqrt(size))
    normal[0] += 1
    normal = normal.view([size if axis == dim else 1 for axis in range(values.dim())])
    return values - normal * ((normal * values).sum(dim, keepdim=True) / (1 + 1 / math.sqrt(size)))


def _remove_constant(values: Tensor, dim: int) -> Tensor:
    return _reflect(values, dim).narrow(dim, 1, values.shape[dim] - 1)


def _restore_axis(values: Tensor, dim: int) -> Tensor:
    return _reflect(torch.cat([torch.zeros_like(values.narrow(dim, 0, 1)), values], dim), dim)


class PanelOperator(Operator):
    """One cross-section's lag, applied to each of several."""

    def __init__(self, section: Operator, copies: int, centred: bool) -> None:
        super().__init__(section.sparse, section.spectral_radius)
        self.copies, self.centred = copies, centred

    @property
    def n(self) -> int:
        return (self.sparse.n - self.centred) * self.copies

    def diagonal(self) -> Tensor:
        return super().diagonal()[int(self.centred) :].repeat_interleave(self.copies)

    def column_squares(self) -> Tensor:
        return super().column_squares()[int(self.centred) :].repeat_interleave(self.copies)

    def product(
        self,
        block: Tensor,
        transposed: bool = False,
        scale: float = 1.0,
        add: Tensor | None = None,
        out: Tensor | None = None,
    ) -> Tensor:
        wide = block.reshape(len(block) // self.copies, self.copies * block.shape[1])
        if self.centred:
            image = _remove_constant(self.sparse.product(_restore_axis(wide, 0), transposed, scale), 0)
        else:
            image = self.sparse.product(wide, transposed, scale)
        image = image.reshape(block.shape)
        image = image if add is None else add + image
        return image if out is None else out.copy_(image)


def panel_lag(section: Lag, copies: int, centred: bool = False) -> Lag:
    return Lag(PanelOperator(operator_of(section), copies, centred))


def with_section(lag: Lag, matrix: SparseMatrix) -> Lag:
    """Another matrix with the same spectral radius, or a smaller one, on the same cross-sections."""
    given = operator_of(lag)
    section = Lag(Operator(matrix, given.spectral_radius))
    return panel_lag(section, given.copies, given.centred) if isinstance(given, PanelOperator) else section


@dataclass(frozen=True)
class FixedEffects:
    """The orthonormal map that removes the effects of units, of periods, of both, or of neither."""

    periods: int
    of_units: bool
    of_periods: bool

    @property
    def twoway(self) -> bool:
        return self.of_units and self.of_periods

    @property
    def copies(self) -> int:
        """The number of cross-sections that are left."""
        return self.periods - self.of_units

    def lag(self, section: Lag) -> Lag:
        return panel_lag(section, self.copies, self.of_periods)

    def remove(self, block: Tensor) -> Tensor:
        cube = block.reshape(len(block) // self.periods, self.periods, block.shape[1])
        cube = _remove_constant(cube, 1) if self.of_units else cube
        return (_remove_constant(cube, 0) if self.of_periods else cube).flatten(0, 1)

    def restore(self, values: Tensor) -> Tensor:
        """A vector or block, back on the panel's rows. After `remove`, this is the within transformation."""
        cube = values.reshape(len(values) // self.copies, self.copies, *values.shape[1:])
        cube = _restore_axis(cube, 0) if self.of_periods else cube
        return (_restore_axis(cube, 1) if self.of_units else cube).flatten(0, 1)

    def effective_kurtosis(self, within_kurtosis: float) -> float:
        """The excess kurtosis that makes the formulas for independent errors hold after `remove`.

        Demeaning shrinks the errors' kurtosis, which is undone here. The result then enters through
        diagonals that are (T − 1)/T of a cross-section's, summed over T periods and not T − 1.
        """
        if not self.of_units:
            return within_kurtosis
        kept = 1 - 1 / self.periods
        shrinkage = (kept**4 + (self.periods - 1) / self.periods**4) / kept**2
        return kept * max(within_kurtosis / shrinkage, -2.0)
