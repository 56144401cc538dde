"""The projection off the columns of a tall matrix Z of any rank, from its products alone.

It is how missing outcomes and absorbed effects are solved for: in fits, in modules' losses and in
predictions. Each supplies its own Z.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sarscore.linalg.blocks import add_scaled_columns
from sarscore.linalg.rows import column_dots
from sarscore.linalg.solve import SolveError

_ROUNDS = 8
_GAIN_IN_A_ROUND = 1e-9  # further, and rounding error leads a singular system astray
_ROUNDING, _SINGLE_ROUNDING = 1e-14, 5e-6


class Projector:
    """Q = I − Z(Z'Z)⁺Z' for an (n, m) matrix Z, by conjugate gradients on the normal equations.

    `scales` is (m, 1): one over the length of each column of Z, roughly, or zero for a column to leave out.
    Each column of a block has its own steps and its own stopping rule, so they need not be of like size.
    """

    steps_in_a_round = 20_000  # a restart forgets the search direction, which an ill-conditioned Z needs
    keeps_single_precision = False  # if the products allow it, since probes need few digits
    failure = (
        "The missing values of y could not be predicted from the rest: the model is singular or nearly so "
        "at these parameters, or a value is not finite. Check X, the parameters and the weights."
    )

    def __init__(
        self, apply: Callable[[Tensor], Tensor], apply_transposed: Callable[[Tensor], Tensor], scales: Tensor
    ) -> None:
        self._apply, self._apply_transposed, self._scales = apply, apply_transposed, scales
        self._squares: Tensor | None = None  # of the scales, in each column, as broadcasting is slow

    def __call__(self, block: Tensor, accuracy: float = 1e-10) -> Tensor:
        """Return Q @ block, in the block's dtype."""
        return self.fit(block, accuracy)[1].to(block.dtype)

    def fit(self, block: Tensor, accuracy: float = 1e-10) -> tuple[Tensor, Tensor]:
        """Return the (m, k) least-squares coefficients of an (n, k) block on Z, and the residuals.

        The residuals' error is about `accuracy` times their own size. Each round restarts from them.
        """
        residual = block if self.keeps_single_precision else block.to(self._scales.dtype).contiguous()
        squares, coefficients = column_dots(residual, residual), None
        floor = (_ROUNDING if residual.dtype == torch.float64 else _SINGLE_ROUNDING) ** 2 * squares
        if (first := self._first_residual(residual)) is not residual:
            residual, squares = first, column_dots(first, first)
        for _ in range(_ROUNDS):
            target = torch.maximum(accuracy**2 * squares, floor)
            step, reached = self._descend(self._apply_transposed(residual), target)
            coefficients = step if coefficients is None else coefficients + step
            residual = residual - self._apply(step)
            squares = column_dots(residual, residual)
            if (reached <= torch.maximum(4 * accuracy**2 * squares, floor)).all():
                return coefficients, residual
        raise SolveError(self.failure)

    def solve_normal(self, block: Tensor, accuracy: float, ridge: float = 0.0) -> Tensor:
        """Return (Z'Z + ridge · diag(scales)⁻²)⁺ @ block, for an (m, k) block."""
        solution, gradient = torch.zeros_like(block), block.clone()
        target = accuracy**2 * column_dots(block, self._precondition(block))
        for _ in range(_ROUNDS):
            step, reached = self._descend(gradient, target, ridge)
            solution += step
            if (reached <= target).all():
                return solution
        raise SolveError(self.failure)

    def _first_residual(self, block: Tensor) -> Tensor:
        """Return an (n, k) block less whatever can be taken out of it without a solve."""
        return block

    def _normal(self, direction: Tensor) -> Tensor:
        """Return Z'Z times an (m, k) block."""
        return self._apply_transposed(self._apply(direction))

    def _precondition(self, gradient: Tensor) -> Tensor:
        """Return a rough inverse of Z'Z times an (m, k) block."""
        if self._squares is None or (self._squares.shape, self._squares.dtype) != (
            gradient.shape,
            gradient.dtype,
        ):
            self._squares = self._scales.square().to(gradient.dtype).expand_as(gradient).contiguous()
        return gradient * self._squares

    def _descend(self, gradient: Tensor, target: Tensor, ridge: float = 0.0) -> tuple[Tensor, Tensor]:
        """Return a step, and the squared size of the gradient that it leaves, which replaces `gradient`."""
        step, direction = torch.zeros_like(gradient), self._precondition(gradient)
        size = column_dots(gradient, direction)
        target = torch.maximum(target, _GAIN_IN_A_ROUND**2 * size)
        diagonal = torch.where(self._scales > 0, ridge / self._scales**2, 0) if ridge else None
        for _ in range(self.steps_in_a_round):
            active = size > target
            if not active.any():
                break
            image = self._normal(direction)
            if diagonal is not None:
                image = torch.addcmul(image, direction, diagonal)
            length = torch.where(active, size / column_dots(direction, image), 0)
            add_scaled_columns(step, direction, length)
            add_scaled_columns(gradient, image, -length)
            scaled, previous = self._precondition(gradient), size
            size = column_dots(gradient, scaled)
            direction = add_scaled_columns(scaled, direction, torch.where(active, size / previous, 0))
        return step, size
