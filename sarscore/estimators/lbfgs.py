"""torch.optim.LBFGS on a model's own loss, in coordinates that make raw data well scaled."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sarscore.errors import warn
from sarscore.estimators.base import Estimate
from sarscore.estimators.optimum import describe, warn_of_edge
from sarscore.inference.point import Point
from sarscore.linalg.blocks import cross
from sarscore.linalg.factor import factor
from sarscore.models.problem import Problem

Loss = Callable[[Tensor, Tensor, Tensor, float], Tensor]
"""Maps θ, the trend Xβ, σ² and a typical σ² to a loss of order one."""

_ROUNDS = 12
_STEPS_A_ROUND = 40


def least_squares(problem: Problem, spatial: Tensor) -> Estimate:
    """The likelihood's β and σ² at a given θ."""
    model = problem.model
    regressors = factor(model.b(spatial, problem.X, problem.weights))
    beta = regressors.inverse @ regressors.coordinates(model.A(spatial, problem.y, problem.weights))[:, 0]
    return Estimate.with_mean_square(problem, spatial, beta)


def minimise(problem: Problem, loss: Loss, criterion: str) -> Estimate:
    """Descend from the model's starting θ. Each round rescales at the point that the last one reached."""
    _ = problem.regression  # names collinear columns
    raw = problem.model.raw_spatial.detach()
    estimate = least_squares(problem, problem.model._constrain(raw))
    slope = math.inf
    for _ in range(_ROUNDS):
        point = Point(problem, estimate.spatial, estimate.beta, estimate.sigma2)
        raw, estimate, moved, slope = _round(point, raw, loss)
        if moved < 1e-7 or not problem.is_interior(estimate.spatial):
            break
    estimate.methods["solver"] = "lbfgs"
    where = estimate.spatial.cpu().numpy()
    if not problem.is_interior(estimate.spatial):
        estimate.converged = False
        warn_of_edge(problem, where, criterion)
    elif not slope < 1e-4:
        estimate.converged = False
        warn(
            f"The fit did not converge: LBFGS stopped at {describe(problem, where)} with the {criterion} still "
            "falling. The model may not be identified by these data."
        )
    return estimate


def _round(point: Point, raw: Tensor, loss: Loss) -> tuple[Tensor, Estimate, float, float]:
    problem, d = point.problem, point.d
    model = problem.model
    # Gauss-Newton's curvature in the raw spatial parameters; β's is the identity by construction.
    stretch = torch.autograd.functional.vjp(model._constrain, raw, torch.ones_like(raw))[1]
    curvature = cross(point.jacobian[:, :d], point.jacobian[:, :d]) / point.n * torch.outer(stretch, stretch)
    ridge = torch.diag(1e-6 * curvature.diagonal() + 1e-30)
    whitening = torch.linalg.inv(torch.linalg.cholesky(curvature + ridge, upper=True))
    # Keeps a first step from saturating a bounded parameter.
    reach = torch.where(model.bounds[:, 0].isfinite(), whitening.abs().sum(1), 0)
    whitening = whitening / max([1.0, *reach.tolist()])

    def unpack(step: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        moved = raw + whitening @ step[:d]
        theta = model._constrain(moved)
        beta = point.moved(torch.cat([theta - point.spatial, step[d:-1]]))[1]
        return moved, theta, beta, point.sigma2 * step[-1].exp()

    step = raw.new_zeros(d + point.p + 1, requires_grad=True)
    optimiser = torch.optim.LBFGS(
        [step],
        max_iter=_STEPS_A_ROUND,
        tolerance_grad=1e-10,
        tolerance_change=1e-16,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        _, theta, beta, sigma2 = unpack(step)
        value = loss(theta, (problem.X @ beta)[:, None], sigma2, point.sigma2)
        (step.grad,) = torch.autograd.grad(value, step)
        return value.detach()

    optimiser.step(closure)
    with torch.enable_grad():
        closure()
    assert step.grad is not None
    moved, theta, beta, sigma2 = unpack(step.detach())
    return (
        moved,
        Estimate(theta, beta, float(sigma2)),
        float(step.detach().abs().max()),
        float(step.grad.abs().max()),
    )
