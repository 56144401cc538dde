"""torch.optim.LBFGS on a model's own loss, in coordinates that make raw data well scaled."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sarscore.estimators.base import Estimate
from sarscore.estimators.search.concentration import ConcentratedCriteria
from sarscore.estimators.search.optimum import describe, warn_of_bound
from sarscore.inference.cautions import caution
from sarscore.inference.point import Point
from sarscore.io.progress import advance
from sarscore.linalg.factor import factor
from sarscore.linalg.rows import cross
from sarscore.models.core.bounds import constrain
from sarscore.problem.problem import Problem

Loss = Callable[[Tensor, Tensor, Tensor, float], Tensor]
"""Maps θ, the trend Xβ, σ² and a typical σ² to a loss of order one."""

_ROUNDS = 16
_STEPS_A_ROUND = 40


def least_squares(problem: Problem, spatial: Tensor) -> Estimate:
    """Return the estimate with the likelihood's β and σ² at a given θ."""
    if problem.is_plain_regression:
        return Estimate(spatial, *ConcentratedCriteria(problem, False).likelihood_fit(spatial.cpu().numpy()))
    regressors = factor(problem.regressors(spatial))
    beta = regressors.inverse @ regressors.coordinates(problem.system.A(spatial, problem.y))[:, 0]
    return Estimate.with_mean_square(problem, spatial, beta)


def minimise(problem: Problem, loss: Loss, criterion: str) -> Estimate:
    """Return where LBFGS ends, from the model's starting θ. Each round rescales at the last one's end."""
    _ = problem.regression  # names collinear columns
    raw = problem.model.raw_spatial.detach()
    estimate = least_squares(problem, constrain(raw, problem.model.bounds))
    slope, rounds_at_bound = math.inf, 0
    for _ in range(_ROUNDS):
        point = Point(problem, estimate.spatial, estimate.beta, estimate.sigma2)
        raw, estimate, moved, slope = _round(point, raw, loss)
        rounds_at_bound = 0 if problem.is_interior(estimate.spatial) else rounds_at_bound + 1
        if moved < 1e-7 or rounds_at_bound == 2:
            break
    estimate.methods["solver"] = "lbfgs"
    where = estimate.spatial.cpu().numpy()
    if not problem.is_interior(estimate.spatial):
        estimate.converged = False
        warn_of_bound(problem, where, criterion)
    elif not slope < 1e-4:
        estimate.converged = False
        caution(
            "The fit did not converge: "
            f"LBFGS stopped at {describe(problem, where)} with the {criterion} still "
            "falling. The model may not be identified by these data."
        )
    return estimate


def _round(point: Point, raw: Tensor, loss: Loss) -> tuple[Tensor, Estimate, float, float]:
    """Return the raw θ and the estimate after one round, its step's length, and the gradient's size."""
    problem, d = point.problem, point.d
    model = problem.model
    # Gauss-Newton's curvature in the raw spatial parameters; β's is the identity by construction.
    stretch = torch.autograd.functional.vjp(
        lambda at: constrain(at, model.bounds), raw, torch.ones_like(raw)
    )[1]
    curvature = cross(point.jacobian[:, :d], point.jacobian[:, :d]) / point.n * torch.outer(stretch, stretch)
    ridge = torch.diag(1e-6 * curvature.diagonal() + 1e-30)
    whitening = torch.linalg.inv(torch.linalg.cholesky(curvature + ridge, upper=True))
    bounded = model.bounds[:, 0].isfinite()
    trend = (problem.X @ point.beta)[:, None]

    def unpack(step: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        # A round moves a bounded parameter only so far, or a line search could strand it where tanh is flat.
        change = whitening @ step[:d]
        moved = raw + torch.where(bounded, torch.tanh(change), change)
        theta = constrain(moved, model.bounds)
        # β follows least squares as θ moves, which straightens the valley between λ and the intercept.
        errors = problem.system.errors(theta, problem.y, trend) / math.sqrt(point.sigma2)
        following = ((point.errors - errors).T @ point.jacobian[:, d:])[0] / point.n
        beta = point.beta + point.to_parameters[d:-1, d:-1] @ (following + step[d:-1])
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
        advance("steps")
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
