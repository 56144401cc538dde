"""Least squares on a tall matrix Z of any rank, from its products alone."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sarscore.linalg.rows import column_dots
from sarscore.linalg.solve import SolveError

_ROUNDS = 8
_STEPS_IN_A_ROUND = 2000
_GAIN_IN_A_ROUND = 1e-9  # further, and rounding error leads a singular system astray
_ROUNDING = 1e-14


@dataclass(frozen=True)
class LeastSquares:
    """Conjugate gradients on the normal equations, restarted from the true residual.

    `precondition` applies a rough inverse of Z'Z. Each column of a block has its own steps and its own
    stopping rule, so columns need not be of like size.
    """

    apply: Callable[[Tensor], Tensor]
    apply_transposed: Callable[[Tensor], Tensor]
    precondition: Callable[[Tensor], Tensor]

    def solve(self, block: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """The coefficients and the residuals, whose error is about `tolerance` times their own size."""
        residual = block.contiguous()
        squares = column_dots(residual, residual)
        floor, coefficients = _ROUNDING**2 * squares, None
        for _ in range(_ROUNDS):
            gradient = self.apply_transposed(residual)
            step, reached = self._descend(gradient, torch.maximum(tolerance**2 * squares, floor))
            coefficients = step if coefficients is None else coefficients + step
            residual = residual - self.apply(step)
            squares = column_dots(residual, residual)
            if (reached <= torch.maximum(4 * tolerance**2 * squares, floor)).all():
                return coefficients, residual
        raise SolveError(
            "The missing values and absorbed effects could not be projected out: what is observed barely "
            "determines them. Absorb fewer effects, or fit a part of the network that is better observed."
        )

    def _descend(self, gradient: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """A step, and the squared size of the gradient that it leaves."""
        step, direction = torch.zeros_like(gradient), self.precondition(gradient)
        size = (gradient * direction).sum(0)
        target = torch.maximum(target, _GAIN_IN_A_ROUND**2 * size)
        for _ in range(_STEPS_IN_A_ROUND):
            active = size > target
            if not active.any():
                break
            image = self.apply_transposed(self.apply(direction))
            length = torch.where(active, size / (direction * image).sum(0), 0)
            step.addcmul_(direction, length)
            gradient.addcmul_(image, length, value=-1)
            scaled, previous = self.precondition(gradient), size
            size = (gradient * scaled).sum(0)
            direction = scaled.addcmul_(direction, torch.where(active, size / previous, 0))
        return step, size
