"""Iterative solves that need only products.

A block of right-hand sides is treated as one long vector, so tolerances are relative to the whole
block and its columns should be of like size.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import added, empty_like
from sarscore.linalg.rows import inner

Operator = Callable[[Tensor], Tensor]

_SLOW_SERIES_RATE = 0.6
_KRYLOV_STEPS = 400
_CONJUGATE_STEPS = 20_000


class SolveError(SarscoreError):
    """A linear system that is singular, or nearly so."""


def solve_shifted(
    apply: Operator, rhs: Tensor, tolerance: float = 1e-10, apply_transposed: Operator | None = None
) -> Tensor:
    """Return the x that solves (I − B)x = rhs, where `apply` multiplies a block by B.

    The power series runs while it shrinks quickly; a Krylov method finishes what is left.
    """
    if rhs.dim() == 1:
        return solve_shifted(apply, rhs[:, None], tolerance, apply_transposed)[:, 0]
    size = math.sqrt(inner(rhs, rhs))
    target = tolerance * size
    if not size > 0:
        return empty_like(rhs).copy_(rhs)
    solution, term, steps = rhs, rhs, 0
    while True:
        term = apply(term)
        previous, size, steps = size, math.sqrt(inner(term, term)), steps + 1
        rate = size / previous
        if size > target and not rate <= (_SLOW_SERIES_RATE if steps > 1 else 1):
            transposed = None if apply_transposed is None else (lambda v: v - apply_transposed(v))
            # The term not yet added is the residual of the sum so far.
            return added(solution, solve(lambda v: added(v, apply(v), -1), term, target / size, transposed))
        solution = solution.add_(term) if steps > 1 else added(rhs, term)
        if not size > 0 or (size * min(rate, 1) <= target and steps > 1):
            return solution


def solve(apply: Operator, rhs: Tensor, tolerance: float, apply_transposed: Operator | None = None) -> Tensor:
    """Return the x that solves Ax = rhs: by BiCGSTAB, or else by the slower but surer normal equations."""
    solution = _bicgstab(apply, rhs, tolerance)
    if solution is not None:
        return solution
    if apply_transposed is None:
        raise SolveError(_NO_CONVERGENCE)
    dual = _conjugate_gradients(lambda v: apply(apply_transposed(v)), rhs.double(), tolerance)
    return apply_transposed(dual).to(rhs.dtype)


def _conjugate_gradients(apply: Operator, rhs: Tensor, tolerance: float) -> Tensor:
    """Return the x that solves Ax = rhs, for a symmetric positive definite A."""
    solution, residual, direction = torch.zeros_like(rhs), rhs.clone(), rhs.clone()
    squared = inner(rhs, rhs)
    target = tolerance**2 * squared
    for _ in range(_CONJUGATE_STEPS):
        if squared <= target:
            return solution
        image = apply(direction)
        curvature = inner(direction, image)
        if not curvature > 0:
            break
        solution.add_(direction, alpha=squared / curvature)
        residual.sub_(image, alpha=squared / curvature)
        previous, squared = squared, inner(residual, residual)
        torch.add(residual, direction, alpha=squared / previous, out=direction)
    raise SolveError(_NO_CONVERGENCE)


def _bicgstab(apply: Operator, rhs: Tensor, tolerance: float) -> Tensor | None:
    solution, residual, direction = torch.zeros_like(rhs), rhs.clone(), rhs.clone()
    alignment = inner(rhs, rhs)
    target = tolerance**2 * alignment
    if alignment == 0:
        return solution
    try:
        for _ in range(_KRYLOV_STEPS):
            image = apply(direction)
            step = alignment / inner(rhs, image)
            solution.add_(direction, alpha=step)
            residual.sub_(image, alpha=step)
            if not inner(residual, residual) > target:
                break
            smoothed = apply(residual)
            damping = inner(smoothed, residual) / inner(smoothed, smoothed)
            solution.add_(residual, alpha=damping)
            residual.sub_(smoothed, alpha=damping)
            if not inner(residual, residual) > target:
                break
            previous, alignment = alignment, inner(rhs, residual)
            direction.sub_(image, alpha=damping)
            torch.add(residual, direction, alpha=alignment / previous * step / damping, out=direction)
    except (ZeroDivisionError, RuntimeError):  # a breakdown: a step of 0/0, or too large for the dtype
        return None
    # The updated residual can drift from the true one.
    residual = rhs - apply(solution)
    return solution if inner(residual, residual) <= 16 * target else None


_NO_CONVERGENCE = (
    "A solve with I − λW did not converge: at these spatial parameters the matrix is singular or nearly "
    "so. Check the weights' normalisation, and any bounds= that you gave."
)
