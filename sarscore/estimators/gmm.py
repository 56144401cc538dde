"""Optimal GMM (Lee 2007): moments [G̃Xβ̃, X]'ε and ε'(G̃ − tr(G̃)/n · I)ε, from a pilot."""

import torch
from torch import Tensor

from sarscore.estimators import needs
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.one_step import determinant_slope, starting_point
from sarscore.estimators.search.optimum import warn_if_unstable
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import caution
from sarscore.inference.covariance.equations import Equations, invert
from sarscore.inference.covariance.moments import form_moments
from sarscore.inference.covariance.observed import at_sample
from sarscore.inference.point import Point
from sarscore.inference.scores import likelihood_score
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import cross
from sarscore.linear_quadratic.form import LinearQuadraticForm, stacked
from sarscore.linear_quadratic.probes import Replicates
from sarscore.problem.determinant import Determinant
from sarscore.problem.problem import Problem


def _pieces(point: Point, expected: Tensor, exact: bool) -> LinearQuadraticForm:
    """Return the likelihood's score with its parts kept apart: −c'η, then η'Gη and η'η/2, for G = WS⁻¹."""
    quadratic = likelihood_score(point.filter, torch.zeros_like(expected[:, :1]), 1, exact=exact)
    return stacked(LinearQuadraticForm([None] * expected.shape[1], -expected), quadratic)


def _moments_of_pieces(gaussian: Tensor) -> Tensor:
    """Return the matrices that turn the pieces into the moments, by taking tr(G)/n · η'η off η'Gη."""
    size = gaussian.shape[-1]
    selection = torch.eye(size - 1, size).to(gaussian).repeat(len(gaussian), 1, 1)
    selection[:, -1, -1] = -gaussian[:, -2, -1] / gaussian[:, -1, -1]
    return selection


def _weighting(selection: Tensor, actual: Tensor) -> Tensor:
    covariance = selection @ actual @ selection.mT
    # With an intercept alone, G̃Xβ̃ adds nothing to X; the ridge lets that empty moment stay.
    return invert(
        covariance + 1e-10 * covariance[:, -1:, -1:] * torch.eye(covariance.shape[1]).to(covariance)
    )


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return the minimum of the optimally weighted moments that lies nearest to the pilot."""
    point = starting_point(problem, settings)
    expected = point.expected_jacobian(1e-9)
    form = _pieces(point, expected, settings.is_exact(point.n))
    replicates = form_moments(point, form, point.moments("sandwich"), settings).replicates()
    weighting = _weighting(_moments_of_pieces(replicates.gaussian), replicates.actual)[0]

    # The errors are linear in the step, η = columns @ (1, step), so the moments reduce to small matrices.
    determinant = Determinant(problem, settings.logdet, settings.seed)
    columns = join_columns([point.errors, point.jacobian])
    lagged = problem.first_lag.product(point.filter.solve(columns, accuracy=1e-9))
    quadratic = cross(columns, lagged) + determinant_slope(determinant, point) / point.n * cross(
        columns, columns
    )
    step, converged = _minimise(-cross(expected, columns), (quadratic + quadratic.T) / 2, weighting)

    found = Estimate.with_mean_square(problem, *point.moved(step))
    found.converged, found.methods = converged, {"logdet": determinant.name}
    if not converged:
        caution("The fit did not converge: the GMM criterion has no minimum near its pilot.", "qmle")
    warn_if_unstable(problem, found.spatial)
    return found


def _minimise(linear: Tensor, quadratic: Tensor, weighting: Tensor) -> tuple[Tensor, bool]:
    """Return the step from the pilot that minimises the quartic criterion, and whether Newton converged."""

    def moments(at: Tensor) -> Tensor:
        return torch.cat([linear @ at, (at @ quadratic @ at)[None]])

    def criterion(at: Tensor) -> float:
        return float(moments(at) @ weighting @ moments(at))

    at = torch.zeros_like(quadratic[0])
    at[0] = 1
    for _ in range(100):
        slopes, weighted = torch.cat([linear, 2 * (at @ quadratic)[None]])[:, 1:], weighting @ moments(at)
        approximate = slopes.T @ weighting @ slopes
        hessian = approximate + 2 * weighted[-1] * quadratic[1:, 1:]
        hessian = approximate if torch.linalg.cholesky_ex(hessian).info else hessian
        step = torch.nn.functional.pad(-invert(hessian) @ slopes.T @ weighted, (1, 0))
        if not step.isfinite().all():
            break
        if step[1:] @ hessian @ step[1:] < 1e-10:
            return (at + step)[1:], True
        while criterion(at + step) > criterion(at):
            step = step / 2
        at = at + step
    return at[1:], False


def equations(point: Point, settings: Settings) -> Equations:
    """Return the moments' pieces, with the influence of their optimal combination."""
    exact = settings.is_exact(point.n)
    form = _pieces(point, point.expected_jacobian(1e-10 if exact else 1e-3), exact)
    size = form.d - 1
    to_score = form.linear.new_zeros(size, form.d)
    to_score[: size - 1, : size - 1].fill_diagonal_(1)
    to_score[0, -2] = to_score[-1, -1] = 1

    def influence(replicates: Replicates) -> Tensor:
        gaussian, actual = replicates.gaussian, replicates.actual
        selection = _moments_of_pieces(gaussian)
        jacobian = (selection @ gaussian @ to_score.T)[:, :, :-1]
        for_variance = to_score[-1:].expand(len(gaussian), 1, -1)
        solved = torch.cat([jacobian.mT @ _weighting(selection, actual) @ selection, for_variance], 1)
        return invert(solved @ gaussian @ to_score.T) @ solved

    return Equations(form, influence, observed=at_sample(point, form, influence))


GMM = Estimator(
    "generalised method of moments",
    estimate,
    equations,
    needs=(*needs.SIMPLE_PROBLEM, needs.one_lag_of_y),
    options={"logdet": (), "instrument_lags": ()},
)
