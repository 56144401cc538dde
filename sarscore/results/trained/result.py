"""The result of a module that its user trained: its own estimates, with an estimator's standard errors."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import torch

from sarscore.data.dataset import Columns, Dataset
from sarscore.errors import SarscoreError, warn
from sarscore.estimators.advice import check_combination
from sarscore.estimators.base import Estimate
from sarscore.estimators.options.choice import Choice
from sarscore.estimators.search.optimum import describe
from sarscore.estimators.solution import Solution, attempt, solve, with_covariance
from sarscore.inference.covariance.equations import Covariance
from sarscore.inference.point import Point
from sarscore.models.base import ModelInputs, SpatialModel
from sarscore.models.copies import linear_copy
from sarscore.models.core.bounds import constrain, unconstrain_all
from sarscore.models.core.start import ConcentratedLoss
from sarscore.models.registry import model_name
from sarscore.problem.assembly import regressors, resolved
from sarscore.problem.build import problem_of
from sarscore.problem.checks import checked
from sarscore.problem.problem import Problem
from sarscore.problem.specification import Specification
from sarscore.results.recording import record_of
from sarscore.results.result import Result, with_notes_pending
from sarscore.results.trained.network import NetworkResult, linearised
from sarscore.storage.record import Record

# How far, in standard errors, a module may be from the minimum. A mean module is stopped short of it.
_NEAR, _NEAR_WITH_MEAN, _FAR = 0.2, 0.7, 2.0
_OTHER_LOSSES = (
    ' If it was trained on the likelihood, pass estimator="qmle", and if on the preconditioned loss, '
    'estimator="preconditioned".'
)


def trained_result(trained: SpatialModel, dataset: Dataset, choice: Choice, warnings: list[str]) -> Result:
    """Return the result of a trained module on a dataset: its own parameters, with standard errors."""
    trained = copy.deepcopy(trained).to(dataset.y.device).eval()  # later training must not reach the result
    dataset = _with_covariates(dataset, trained)
    specification = _specification(trained, dataset, choice.specification)
    name = choice.estimator or ("qsm" if trained.has_exact_loss else "qmle")
    if not choice.is_spatial:
        raise SarscoreError(f'estimator="{name}" would drop the module\'s spatial parameters. Leave it out.')
    linear, beta = (dataset, trained.beta.double()) if trained.mean is None else linearised(trained, dataset)
    blueprint = cast(type[SpatialModel], _Blueprint(trained))
    own = specification if trained.mean is None else replace(specification, durbin=None)
    problem = checked(problem_of(linear, blueprint, resolved(own, linear, blueprint)))
    solution = _solution_at(trained, beta, problem, name, choice)
    if trained.mean is None:
        named = resolved(specification, dataset, blueprint)
    else:
        names = dataset.with_endogenous().names
        named = replace(specification, durbin=[names[column] for column in trained.durbin])
    record = record_of(dataset, model_name(type(trained)), named, problem, solution, warnings)
    if trained.mean is None:
        return with_notes_pending(_LinearResult(record, dataset, blueprint, trained), problem, solution)
    return NetworkResult(record, dataset, problem, trained)


class _LinearResult(Result):
    def __init__(
        self, record: Record, dataset: Dataset, blueprint: type[SpatialModel], trained: SpatialModel
    ) -> None:
        super().__init__(record, dataset, dataset.design, blueprint)
        self._trained = trained

    @cached_property
    def model(self) -> SpatialModel:
        return copy.deepcopy(self._trained)


class _Blueprint:
    """Stands for a model's class, and builds copies of one module: its constructor may take anything."""

    def __init__(self, trained: SpatialModel) -> None:
        self._trained, self.__name__ = trained, type(trained).__name__
        self._durbin = trained.durbin if trained.mean is None else []
        self.lags_regressors = bool(self._durbin)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(type(self._trained), name)

    def from_inputs(self, inputs: ModelInputs) -> SpatialModel:
        model = linear_copy(self._trained, inputs.n_features, self._durbin)
        if self._trained.takes_covariates:  # those of new units may differ, and only the class can take them
            start, model = model, type(self._trained).from_inputs(inputs)
            if len(model.spatial_names) != len(start.spatial_names):
                raise SarscoreError("covariates= must be those that the module was built with.")
            model.spatial_names, model.bounds = start.spatial_names, start.bounds
            model.raw_spatial = start.raw_spatial
        if not self._durbin:
            model.n_matrices = len(inputs.weights)
        return model


def _with_covariates(dataset: Dataset, trained: SpatialModel) -> Dataset:
    """Return the dataset with a module's own covariates, which `fit_arrays` need not be given again."""
    own = getattr(trained, "covariates", None)
    if dataset.design is not None or "covariates" in dataset.extras or not trained.takes_covariates:
        return dataset
    if not isinstance(own, torch.Tensor) or own.dim() != 2 or len(own) != len(dataset.y):
        return dataset
    columns = Columns(own.double(), [f"z{column}" for column in range(own.shape[1])])
    return replace(dataset, extras={**dataset.extras, "covariates": columns})


def _specification(trained: SpatialModel, dataset: Dataset, given: Specification) -> Specification:
    if given.durbin is not None or given.bounds is not None:
        raise SarscoreError("A trained module has its own durbin and bounds. Leave them out.")
    names = regressors(dataset, given).names
    if len(names) != trained.n_features:
        raise SarscoreError(
            f"The module was built for {trained.n_features} columns of X, and these data have {len(names)}: "
            f"{', '.join(names)}. Pass the X that it was trained on, without lagged columns."
        )
    if trained.mean is None and trained.durbin != sorted(set(trained.durbin)):
        raise SarscoreError(
            f"durbin={trained.durbin} must be in rising order for a result. Rebuild the module."
        )
    bounds = [(lower, upper) for lower, upper in trained.bounds.tolist()]
    return replace(
        given,
        durbin=[names[column] for column in trained.durbin] or None,
        bounds=bounds if bounds and trained.bounds.isfinite().all() else None,
    )


def _solution_at(
    trained: SpatialModel, beta: torch.Tensor, problem: Problem, name: str, choice: Choice
) -> Solution:
    """Return the module's parameters as a solution. The estimator runs only to see how near they are."""
    own = Estimate(trained.spatial.double(), beta, trained.sigma2.item())
    if not math.isfinite(float(own.spatial.sum() + beta.sum()) + own.sigma2):
        raise SarscoreError("The module's parameters are not finite. Train it again with a smaller step.")
    reference = solve(problem, name, replace(choice.settings, cov=None))
    check_combination(name, problem, choice.settings)
    if name == "preconditioned":
        # The loss has a β and a σ² of its own, where the estimator ends with those of least squares.
        problem, estimate = problem.preconditioned(), reference.estimate
        of_loss = Solution(
            "qsm", reference.settings, attempt(problem, "qsm", reference.settings)[0], Covariance()
        )
        if _distance(own, of_loss.estimate, problem, False) <= _distance(own, estimate, problem, False):
            reference = of_loss
            reference.estimate.title = "preconditioned quasi-score matching, with the loss's own β and σ²"
    own.methods, own.title = reference.estimate.methods, reference.estimate.title
    best = _held_out_minimum(reference, problem) or reference.estimate
    own.converged = _is_estimate(own, best, name, problem, has_mean=trained.mean is not None)
    if known := _other_parameters(trained):
        warn(f"The standard errors treat {', '.join(known)} as known, although they were trained.")
    return replace(with_covariance(problem, reference.name, choice.settings, own), name=name)


def _held_out_minimum(reference: Solution, problem: Problem) -> Estimate | None:
    """Return the minimum of the module's own loss if y has NaN, and otherwise None.

    A fit then has other probes than a module's loss, and its "qmle" adjusts the score.
    """
    dataset, bounds, estimate = problem.dataset, problem.model.bounds, reference.estimate
    if dataset.unobserved is None or reference.name not in ("qsm", "qmle"):
        return None
    if dataset.incomplete is not None or dataset.absorbed or problem.rows.is_panel or not estimate.converged:
        return None
    y = torch.where(dataset.unobserved[:, None], torch.nan, problem.y)
    profile = ConcentratedLoss(
        problem.system, bounds, y, problem.X, reference.name == "qmle", problem.preconditioner
    )
    found = profile.search(unconstrain_all(estimate.spatial, bounds), everywhere=False)
    if found is None:
        return None
    local = profile.local(found)
    return Estimate(constrain(found, bounds), local.beta, local.sigma2)


def _is_estimate(own: Estimate, best: Estimate, name: str, problem: Problem, has_mean: bool) -> bool:
    where = describe(problem, own.spatial.cpu().numpy())
    if not problem.is_interior(own.spatial):
        warn(
            f"The module has ended at its bound ({where}). This is not an estimate and has no standard "
            "errors. Call model.initialize(y, X, weights) before training."
        )
        return False
    if not best.converged:
        warn(f"The module ({where}) is not at a minimum: there is none inside the bounds.")
        return False
    gap = _distance(own, best, problem, has_mean)
    if gap <= (_NEAR_WITH_MEAN if has_mean else _NEAR):
        own.statistics = {} if has_mean else best.statistics
        return True
    target = describe(problem, best.spatial.cpu().numpy()) or f"sigma2 = {best.sigma2:.3g}"
    if has_mean:
        warn(
            f"The module is not at a minimum: a step that its mean module could still take moves {where} to "
            f"{target}, or {gap:.1f} standard errors, so the interval may be off centre by as much. Train "
            "longer or with less weight decay."
        )
        return True
    warn(
        f"The module is not at a minimum: it is about {gap:.2g} standard errors from the answer of "
        f'estimator="{name}" ({target}). Train longer, after model.initialize(y, X, weights).'
        + (_OTHER_LOSSES if name != "qmle" else "")
    )
    return gap <= _FAR


def _distance(own: Estimate, best: Estimate, problem: Problem, spatial_only: bool) -> float:
    """Return how far apart two estimates are, in standard errors, by Gauss-Newton's curvature."""
    if spatial_only:
        point = Point(problem, best.spatial, best.beta, best.sigma2)
        return float((point.jacobian[:, : point.d] @ (own.spatial - best.spatial)).norm())
    change = problem.errors(own.spatial, own.beta) - problem.errors(best.spatial, best.beta)
    of_sigma2 = math.sqrt(problem.dof / 2) * math.log(own.sigma2 / best.sigma2)
    return math.hypot(float(change.norm()) / math.sqrt(best.sigma2), of_sigma2)


def _other_parameters(trained: SpatialModel) -> list[str]:
    usual = ("raw_spatial", "beta", "raw_beta", "log_sigma2", "mean")
    names = (name for name, parameter in trained.named_parameters() if parameter.requires_grad)
    return [name for name in names if name.partition(".")[0] not in usual]
