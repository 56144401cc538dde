"""The Gaussian quasi-maximum likelihood estimator (Lee 2004)."""

from functools import cache

import torch
from torch import Tensor

from sarscore.estimators import dynamic, needs
from sarscore.estimators.base import Estimate, Estimator, information_criteria, normal_log_likelihood
from sarscore.estimators.projected import adjusted, linearisation
from sarscore.estimators.search import lbfgs
from sarscore.estimators.search.likelihood import CRITERION, Likelihood
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations, invert, solved_by_first
from sarscore.inference.covariance.observed import least_squares_hessian, likelihood_hessian, with_determinant
from sarscore.inference.point import Point
from sarscore.inference.scores import likelihood_score_at
from sarscore.linear_quadratic.probes import Replicates
from sarscore.problem.problem import Problem


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Return the maximum of the likelihood, or the root of its score once that is adjusted for unknowns."""
    if problem.projection.has_unknowns:
        return adjusted.estimate(problem, settings)
    likelihood = None if problem.error_law.linear.lag_matrices is None else Likelihood(problem, settings)
    found = (
        likelihood.maximise()
        if likelihood and settings.solver == "concentrated"
        else _by_lbfgs(problem, likelihood)
    )
    return found if problem.dynamics is None else dynamic.corrected(problem, found, settings, equations)


def _by_lbfgs(problem: Problem, likelihood: Likelihood | None) -> Estimate:
    def log_det(theta: Tensor) -> Tensor:
        if likelihood is None:
            return problem.system.log_det(theta)
        inside = theta.detach().cpu().numpy().clip(*problem.error_law.search_bounds.T)
        value, gradient = likelihood.determinant.evaluate(inside)
        return value + torch.from_numpy(gradient).to(theta) @ (theta - theta.detach())

    def loss(theta: Tensor, trend: Tensor, sigma2: Tensor, typical: float) -> Tensor:
        squares = problem.system.errors(theta, problem.y, trend).square().mean()
        return (torch.log(sigma2 / typical) + squares / sigma2) / 2 - log_det(theta) / problem.n

    reached = lbfgs.minimise(problem, loss, CRITERION)
    if likelihood is not None and reached.converged and len(reached.spatial):
        # LBFGS cannot refine a probed determinant or measure its error, so its answer is finished here.
        found = likelihood.maximise(reached.spatial.cpu().numpy())
    else:
        found = lbfgs.least_squares(problem, reached.spatial)
        loglik = float(log_det(found.spatial)) + normal_log_likelihood(problem, found.sigma2)
        found.converged, found.statistics = reached.converged, information_criteria(problem, loglik)
    found.methods = reached.methods | found.methods
    return found


def equations(point: Point, settings: Settings) -> Equations:
    """Return the likelihood's score, with its expected information and, for robust errors, the observed."""
    problem, d, exact = point.problem, point.d, settings.is_exact(point.n)
    if not problem.projection.is_invariant:
        return linearisation.equations(
            point, adjusted.AdjustedScore(problem, exact), beta_from_criterion=True
        )
    form = likelihood_score_at(point, exact)
    if problem.error_law.structure is not None:  # the search gives the observed information
        return Equations(form, solved_by_first(form.d))
    if problem.system.lag_matrices is None:
        inverse = cache(lambda: invert(likelihood_hessian(point))[None])
        return Equations(form, solved_by_first(form.d), observed=lambda replicates: inverse())
    without_determinant = cache(lambda: least_squares_hessian(point))

    def observed(replicates: Replicates) -> Tensor:
        traces = (replicates.gaussian - replicates.linear)[:, :d, :d] - replicates.by_products
        return invert(with_determinant(point, without_determinant(), traces))

    return Equations(form, solved_by_first(form.d), observed=observed)


QMLE = Estimator(
    "quasi-maximum likelihood",
    estimate,
    equations,
    needs=(needs.one_machine, needs.log_determinant),
    options={"solver": (needs.loss_of_a_module,), "logdet": (needs.sparse_determinant,)},
)
