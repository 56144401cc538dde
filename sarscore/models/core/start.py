"""Starting values and scales for training: a loss with β and σ² concentrated out, and its search."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError, warn
from sarscore.linalg.factor import DependentColumn, Factor, factor, span
from sarscore.models.core import losses
from sarscore.models.core.bounds import at_bound, constrain, unconstrain_all
from sarscore.models.core.frame import Frame
from sarscore.models.core.held_out import held_out
from sarscore.models.core.system import System
from sarscore.weights.preconditioner import NO_PRECONDITIONER, Preconditioner

_ROUNDS = 16
_REACH = 0.5  # the most that one round moves along each of `LocalFit.spatial_axes`


@dataclass(frozen=True)
class LocalFit:
    """The best β and σ² at one θ, and axes for β and θ along which the loss has a curvature near 1."""

    beta: Tensor
    sigma2: float
    slopes: Tensor  # ∂β/∂θ
    axes: Tensor  # of β
    spatial_axes: Tensor  # of the unconstrained θ


@dataclass(frozen=True)
class ConcentratedLoss:
    """D_n or the likelihood under the mean design @ β, with β and σ² concentrated out.

    y is (n, 1) and may hold NaN.
    """

    system: System
    bounds: Tensor
    y: Tensor
    design: Tensor
    likelihood: bool = False
    preconditioner: Preconditioner = NO_PRECONDITIONER

    def search(self, start: Tensor, everywhere: bool) -> Tensor | None:
        """Return the minimum that a descent from `start` reaches, or None at a bound or an unstable θ.

        With `everywhere`, one or two bounded parameters start from the lowest interior minimum on a grid
        instead. Both `start` and the result are unconstrained (see `bounds.constrain`).
        """
        if not len(start):
            return start
        if everywhere and len(start) <= 2 and self.bounds.isfinite().all():
            start = self._best_grid_point(start)
        for _ in range(_ROUNDS):
            start, moved = self._descend(start)
            if self._is_outside(constrain(start, self.bounds)):
                return None
            if moved < 0.5:
                break
        return start

    @torch.no_grad()
    def local(self, unbounded: Tensor) -> LocalFit:
        """Return the best β and σ² at an unconstrained θ, with the axes that scale steps from there."""
        theta = constrain(unbounded, self.bounds)
        regressors, beta = self._least_squares(theta)
        trend = self.design @ beta[:, None]
        squares, count, _ = self._parts(theta, trend)
        if not squares > 0:
            raise SarscoreError("y is an exact function of X, which leaves no error to model. Check them.")
        filled = losses.completed(self.system, theta, self.y, trend)
        derivatives = self.system.error_derivatives(theta, filled, trend)
        changes = self._loss_vectors(theta, torch.cat([trend[:, :0], *derivatives], 1))
        overlaps = regressors.coordinates(changes)
        left = changes - regressors.basis @ (regressors.to_orthonormal @ overlaps)
        bounded, widths = self.bounds[:, 0].isfinite(), self.bounds[:, 1] - self.bounds[:, 0]
        left = left * torch.where(bounded, widths / 2 / unbounded.cosh().square(), 1)
        curvature = left.T @ left / squares
        # A bounded parameter is never stretched, or a step could strand it where tanh is flat.
        ridge = torch.where(bounded | (curvature.diagonal() == 0), 1, 1e-6 * curvature.diagonal())
        upper = torch.linalg.cholesky(curvature + ridge.diag(), upper=True)
        return LocalFit(
            beta,
            float(squares / count),
            regressors.inverse @ overlaps,
            regressors.inverse * squares.sqrt(),
            torch.linalg.inv(upper),
        )

    def _value(self, theta: Tensor) -> Tensor:
        with torch.no_grad():  # β is a minimiser, so the gradient needs none through it
            trend = self.design @ self._least_squares(theta.detach())[1][:, None]
        return losses.concentrated(self._parts(theta, trend))

    def _parts(self, theta: Tensor, trend: Tensor) -> losses.LossParts:
        return losses.parts(self.system, theta, self.y, trend, self.likelihood, self.preconditioner)

    def _loss_vectors(self, theta: Tensor, errors: Tensor) -> Tensor:
        """Return the vectors whose squares the loss sums: ε for the likelihood, and A'ε for D_n.

        The directions that held-out units could explain are first projected out of ε.
        """
        held = held_out(self.system, theta, self.y)
        errors = errors if held is None or not errors.numel() else held.project(errors)
        return errors if self.likelihood else self.preconditioner.root(self.system.At(theta, errors))

    def _least_squares(self, theta: Tensor) -> tuple[Factor, Tensor]:
        """Return the QR factorisation of the transformed regressors at θ, and the best β there."""
        outcome = self.system.A(theta, torch.where(self.y.isnan(), self.y.nanmean(), self.y))
        block = self._loss_vectors(theta, torch.cat([self.system.b(theta, self.design), outcome], 1))
        try:
            regressors = factor(block[:, :-1])
        except DependentColumn as dependent:
            cause = f"collinear with columns {dependent.partners}" if dependent.partners else "zero"
            raise SarscoreError(
                f"Column {dependent.column} of X (counted from 0, with lagged columns last) is {cause}. "
                "Remove it."
            ) from None
        return regressors, regressors.inverse @ regressors.coordinates(block[:, -1:])[:, 0]

    def _is_outside(self, theta: Tensor) -> bool:
        allowed = self.system.admissible(theta.cpu().numpy()[None])
        return bool(at_bound(theta, self.bounds).any() or (allowed is not None and not allowed[0]))

    @torch.no_grad()
    def _best_grid_point(self, fallback: Tensor) -> Tensor:
        """Return the lowest interior local minimum on a grid, unconstrained, or `fallback` if there is none.

        The loss is often lower still at a bound, but that is no estimate.
        """
        d = len(fallback)
        count = 9 if d == 2 else 31 if len(self.y) <= 50_000 else 15
        shares = fallback.new_tensor(0.5 - 0.495 * np.cos(np.linspace(0, math.pi, count)))
        axes = [lower + (upper - lower) * shares for lower, upper in self.bounds]
        grid = torch.cartesian_prod(*axes).reshape(-1, d)
        values = np.array([math.inf if self._is_outside(at) else float(self._value(at)) for at in grid])
        table = np.pad(values.reshape((count,) * d), 1, constant_values=-math.inf)
        nearby = np.lib.stride_tricks.sliding_window_view(table, (3,) * d).reshape(len(grid), -1).min(1)
        minima = np.flatnonzero((values == nearby) & np.isfinite(values))
        if not len(minima):
            return fallback
        return unconstrain_all(grid[minima[values[minima].argmin()]], self.bounds)

    def _descend(self, start: Tensor) -> tuple[Tensor, float]:
        """Return the point after a round of LBFGS inside a box, and the share of the box's reach it used."""
        axes, step = self.local(start).spatial_axes, torch.zeros_like(start, requires_grad=True)
        optimiser = torch.optim.LBFGS(
            [step], max_iter=25, tolerance_grad=1e-8, tolerance_change=1e-14, line_search_fn="strong_wolfe"
        )

        def position() -> Tensor:
            return start + axes @ (_REACH * torch.tanh(step / _REACH))

        def closure() -> Tensor:
            value = self._value(constrain(position(), self.bounds))
            (step.grad,) = torch.autograd.grad(value, step)
            return value.detach()

        optimiser.step(closure)
        return position().detach(), float(torch.tanh(step.detach() / _REACH).abs().max())


def usable_bounds(system: System, bounds: Tensor) -> Tensor:
    """Return `bounds` itself, unless it is the default (−1, 1) and a λ or ρ lags by a matrix of radius r > 1.

    That parameter's bounds are then narrowed to (−1/r, 1/r), in a new tensor.
    """
    if system.lag_matrices is None or (bounds.abs() != 1).any():
        return bounds
    radii = [
        max(lag.spectral_radius, 1.0) for lag in (*system.lag_matrices.of_y, *system.lag_matrices.of_errors)
    ]
    return bounds / bounds.new_tensor(radii)[:, None] if max(radii, default=1) > 1 + 1e-9 else bounds


def starting_frame(
    system: System,
    bounds: Tensor,
    start: Tensor,
    y: Tensor,
    design: Tensor,
    has_mean: bool,
    moves_spatial: bool,
    fixed_beta: Tensor | None,
    preconditioner: Preconditioner,
) -> tuple[Frame, float]:
    """Return the frame whose origin is the minimum of D_n under a linear mean, and the σ² there.

    θ stays at the unconstrained `start` if `moves_spatial` is false or β is frozen at `fixed_beta`.
    """
    known = int((~y.isnan()).sum())
    _check_data(y, design, known, len(start) + 1 + (1 if has_mean else design.shape[1]))
    ones, linear = torch.ones_like(y), design
    if has_mean:  # a module may take collinear columns, or more than least squares can
        linear = span(torch.cat([ones, design], 1)) if known > 4 * design.shape[1] else ones
    profile = ConcentratedLoss(system, bounds, y, linear, preconditioner=preconditioner)
    if moves_spatial and fixed_beta is None:
        found = profile.search(start, everywhere=True)
        if found is None:
            warn(
                "With a linear mean, D_n has no minimum inside the bounds, so training on it may end at the "
                "edge. Unequal error variances or a wrong model can cause this; try model.log_likelihood."
            )
        start = start if found is None else found
    local = profile.local(start)
    frame = Frame(len(start), design.shape[1], has_mean, y)
    frame.loss_scale.fill_(known / local.sigma2)
    if has_mean:
        trend = linear @ local.beta
        frame.output_spread.fill_(math.sqrt(float(trend.var()) + local.sigma2))
        level = replace(profile, design=ones).local(start)
        local = replace(local, beta=level.beta, slopes=level.slopes, axes=frame.axes)
    elif fixed_beta is not None:
        local = replace(local, beta=fixed_beta, slopes=frame.slopes)
    move_frame(frame, start, bounds, local)
    return frame, local.sigma2


def move_frame(frame: Frame, unbounded: Tensor, bounds: Tensor, local: LocalFit) -> None:
    """Move a frame's origin, in place, to an unconstrained θ, with the β and axes of the fit there."""
    frame.spatial_origin.copy_(unbounded)
    frame.spatial_start.copy_(constrain(unbounded, bounds))
    frame.spatial_axes.copy_(local.spatial_axes)
    frame.origin.copy_(local.beta)
    frame.slopes.copy_(local.slopes)
    frame.axes.copy_(local.axes)


def _check_data(y: Tensor, design: Tensor, known: int, parameters: int) -> None:
    if y.isinf().any() or not design.isfinite().all():
        raise SarscoreError(
            "y has an infinite value, or X a missing or infinite one. NaN in y marks a held-out unit, "
            "but every unit needs its X."
        )
    if known <= parameters:
        raise SarscoreError(f"There are too few known values of y: {known} for {parameters} parameters.")
    values = y[~y.isnan()]
    if (values == values[0]).all():
        raise SarscoreError("y is constant, so there is nothing to explain. Check it.")
