"""A criterion's estimate to first order, from which its covariance follows."""

import numpy as np
import torch
from torch import Tensor

from sarscore.estimators.projected.criterion import Criterion
from sarscore.inference.covariance.equations import Equations, invert
from sarscore.inference.point import Point
from sarscore.inference.scores import PROBE_ACCURACY
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import cross
from sarscore.linear_quadratic.form import form_of
from sarscore.linear_quadratic.probes import Quadratics


def equations(point: Point, criterion: Criterion, beta_from_criterion: bool) -> Equations:
    """Return the form that holds each g_j, the regressors' moments and the sum of squares, with its Ξ.

    β and σ² come from the criterion itself, or else from least squares. The Jacobian is the observed one.
    Given the fitted unknowns, the projected errors are independent of them, so the fitted mean in the linear
    term gives the right variance however many unknowns there are.
    """
    problem, theta, d, p = criterion.problem, point.spatial, point.d, point.p
    accuracy = 1e-11 if criterion.exact else PROBE_ACCURACY
    traces, slopes = _differences(point, criterion, beta_from_criterion)

    expected = point.expected_jacobian(1e-10 if criterion.exact else 1e-3)
    regressors = expected[:, d:]
    by_K = join_columns([criterion.metric(theta, expected, min(accuracy, 1e-5))])
    gram = cross(regressors, by_K)
    overlaps = torch.linalg.solve(gram[:, d:], gram[:, :d])
    spatial = by_K[:, :d] - by_K[:, d:] @ overlaps
    moments = by_K[:, d:] if beta_from_criterion else regressors
    linear = join_columns([-spatial, moments, torch.zeros_like(point.errors)])

    def apply(block: Tensor) -> list[Tensor]:
        projected = criterion.projection.at(theta)(block, accuracy)
        images, squares = criterion.quadratics(theta, projected, accuracy)
        centred = [squares * float(traces[j + 1] / traces[0]) - image for j, image in enumerate(images)]
        return [*centred, squares if beta_from_criterion else projected]

    influence = torch.zeros_like(point.to_parameters)
    influence[d:-1, d:-1] = -invert(cross(regressors, moments))
    influence[-1, -1] = 1 / (traces[0] if beta_from_criterion else problem.dof)
    along = torch.linalg.solve(point.to_parameters, torch.cat([torch.eye(d).to(slopes), slopes[d:]]))
    influence[:, :d] = -along @ invert(slopes[:d] / point.sigma2)
    quadratics = Quadratics(apply, [*range(d), d + p], [1.0] * (d + 1), criterion.probe_dtype(theta))
    observed = influence.clone()
    if criterion.is_likelihood and (problem.rows.is_panel or problem.rows.clusters):
        # β's error moves the score of θ as θ moves β. That averages to nothing if the model holds, but few
        # units leave much of it, and a complete panel's robust errors allow for it.
        observed[:, d:-1] -= influence[:, :d] @ (overlaps + along[d:-1]).T
    return Equations(
        form_of(quadratics, linear),
        lambda _: influence,
        not criterion.is_likelihood,
        observed=lambda _: observed,
    )


def _differences(point: Point, criterion: Criterion, beta_from_criterion: bool) -> tuple[Tensor, Tensor]:
    """Return the traces, and the (d + p + 1, d) derivatives in θ of g, of β and of σ²."""

    def evaluate(theta: Tensor) -> Tensor:
        evaluation = criterion.evaluate(theta)
        traces = criterion.pilot_traces(evaluation)
        beta, sigma2 = (
            (evaluation.beta, evaluation.squares / traces[0])
            if beta_from_criterion
            else criterion.least_squares(theta)
        )
        return torch.cat([traces, evaluation.equations(traces), beta, beta.new_tensor([sigma2])])

    theta, d = point.spatial, point.d
    room = np.abs(theta.cpu().numpy()[:, None] - criterion.problem.model.bounds.cpu().numpy()).min(1)
    # A variance has no bound, and so its own size stands for the room around it.
    room = np.where(np.isfinite(room), room, np.maximum(theta.cpu().numpy(), 1e-3))
    steps = theta.new_tensor(room * (1e-4 if criterion.exact else 0.02))
    up, down = (torch.stack([evaluate(theta + sign * step) for step in steps.diag()], 1) for sign in (1, -1))
    return (up + down)[: d + 1].mean(1) / 2, (up - down)[d + 1 :] / (2 * steps)
