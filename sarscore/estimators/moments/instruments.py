"""The instruments X, WX and W²X (Kelejian and Prucha 1998), and least squares within their span."""

import torch
from torch import Tensor

from sarscore.estimators.base import Estimate
from sarscore.inference.cautions import Refusal
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns, mix_columns, side_by_side
from sarscore.linalg.factor import Factor, span, span_factor
from sarscore.linalg.rows import cross, varying_columns
from sarscore.problem.problem import Problem

MOST_ROUNDS = 100
"""Of a stage that is repeated because the unknown values move with its estimate."""


class NoInstrument(Refusal):
    """The instruments do not identify the model."""


def instrument_basis(problem: Problem, powers: int) -> Tensor:
    """Return an orthonormal (n, q) basis of the instruments, with their lags up to a power of W."""
    return _instruments(problem, powers).orthonormal()


def _instruments(problem: Problem, powers: int) -> Factor:
    """Return that basis as a factorisation. Constants and effects are not lagged."""
    exogenous, lagged = problem.exogenous, list[Tensor]()
    if (outside := problem.instruments) is not None:
        exogenous = join_columns([exogenous, outside.values[:, : outside.n_given]])
        lagged.append(outside.values[:, outside.n_given :])
    varying = [exogenous[:, column] for column in varying_columns(exogenous)]
    last = [side_by_side(varying)] if varying else []
    for _ in range(powers):
        last = [lag.product(block) for lag in problem.lags_of_y for block in last]
        lagged += last
    return span_factor(join_columns([exogenous, *lagged]))


def filtered_basis(point: Point, basis: Tensor) -> Tensor:
    """Return an orthonormal basis of the instruments as they enter the errors: QR @ basis."""
    problem = point.problem
    if problem.lags_of_errors:
        basis = span(join_columns([problem.system.b(point.spatial, basis)]))
    return projected_basis(problem, point.spatial, basis)


def projected_basis(problem: Problem, theta: Tensor, basis: Tensor) -> Tensor:
    """Return an orthonormal basis of Q @ basis, for an orthonormal one. What Q absorbs drops out."""
    if not problem.projection.has_unknowns:
        return basis
    projected = problem.projection(theta, basis)
    for floor in (1e-14, 0.5):  # the second pass restores the digits that a nearly absorbed one costs
        squares, axes = torch.linalg.eigh(cross(projected, projected))
        projected = mix_columns(projected, axes[:, squares > floor] / squares[squares > floor].sqrt())
    return projected


def solve_instrumented(problem: Problem, basis: Tensor, theta: Tensor | None = None) -> Estimate:
    """Return 2SLS of y on X and y's lags, for an orthonormal basis of instruments, from θ, by default 0.

    Any ρ is held there, and filters the data. Where y is missing, Q and the filled-in Wy depend on λ, so 2SLS
    is repeated, and `converged` says whether it settled.
    """
    found = _two_stages(problem, basis, problem.origin if theta is None else theta, problem.y)
    if problem.projection.is_fixed or not problem.lags_of_y or problem.dataset.unobserved is None:
        return found
    for _ in range(MOST_ROUNDS):
        theta = found.spatial
        y = problem.general_projection.completed(theta, (problem.X @ found.beta)[:, None]).y
        found = _two_stages(problem, basis, theta, y)
        if settled := float((found.spatial - theta).abs().sum()) < 1e-9:
            break
    found = Estimate.with_mean_square(problem, found.spatial, found.beta)
    found.converged = settled
    return found


def _two_stages(problem: Problem, basis: Tensor | Factor, theta: Tensor, y: Tensor) -> Estimate:
    """Return one round of that estimate, with Q at θ and with the unknown values that `y` holds."""
    regression = problem.projected_regression(theta, y)
    if isinstance(basis, Tensor) or problem.projection.has_unknowns:
        columns = basis if isinstance(basis, Tensor) else basis.orthonormal()
        projected = regression.coordinates(projected_basis(problem, theta, columns)).T
    else:
        projected = basis.coordinates(regression.basis) @ regression.to_orthonormal
    regressors, count, p = projected[:, :-1], projected.shape[1] - 1, problem.X.shape[1]
    if count and (len(projected) < count or torch.linalg.svdvals(regressors)[-1] < 1e-8):
        if problem.endogenous:
            names = [problem.names[column] for column in problem.endogenous]
            names += ["the lag of y"] * bool(problem.lags_of_y)
            raise NoInstrument(f"There are too few instruments for {', '.join(names)}. Add to instruments=.")
        raise NoInstrument(
            "Two-stage least squares has no instrument for the lag of y: its instruments are the spatial "
            "lags of the regressors, and here those add nothing to X (as with an intercept alone, or with "
            "instrument_lags=0). It needs the lag of a regressor that varies.",
            "improved",
            "qmle",
        )
    target = projected @ regression.upper[:, -1:]
    solution = torch.linalg.lstsq(regressors, target, driver="gels").solution[:, 0]
    coefficients = regression.inverse[:-1, :-1] @ solution
    squares = float((regression.upper[:-1, -1] - solution).square().sum() + regression.upper[-1, -1] ** 2)
    spatial = torch.cat([coefficients[p:], theta[count - p :]])
    return Estimate(spatial, coefficients[:p], squares / problem.dof)


def pilot(problem: Problem, powers: int) -> Estimate | None:
    """Return the 2SLS estimate as a first step, or None if there is none or it is not a stable model.

    Endogenous regressors with too few instruments are refused, since no other pilot would serve them.
    """
    try:
        found = _two_stages(problem, _instruments(problem, powers), problem.origin, problem.y)
    except NoInstrument:
        if problem.endogenous:
            raise
        return None
    return found if problem.is_interior(found.spatial) else None
