"""What random effects add to a prediction, and to its error."""

import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.inference.prediction.variances import Shocks
from sarscore.io.ids import locate
from sarscore.models.core.filters import SpatialFilter
from sarscore.models.error_laws.random_effects import EffectsSystem
from sarscore.results.fitted import Fitted


def _system(fit: Fitted) -> EffectsSystem:
    assert isinstance(fit.problem.system, EffectsSystem)
    return fit.problem.system


def random_effects(fit: Fitted, dataset: Dataset, theta: Tensor, beta: Tensor) -> Tensor:
    """Return the best linear prediction of each row's unit effect, (rows, 1). A new unit's is zero."""
    problem, system = fit.problem, _system(fit)
    effects = system.means(
        system.effects(theta, system.disturbances(theta, problem.y, problem.X @ beta[:, None]))
    )
    new, old = dataset.weights[0], fit.dataset.weights[0]
    if new is not old:
        if new.ids is None or old.ids is None:
            raise SarscoreError("New weights need ids, by which each unit's random effect is found.")
        effects = torch.cat([effects, torch.zeros_like(effects[:1])])[locate(new.ids, old.ids)]
    return effects.repeat_interleave(len(dataset.y) // new.n, 0)


def unexplained_variance(fit: Fitted, dataset: Dataset, theta: Tensor, kind: str) -> Tensor:
    """Return each row's variance over σ², from a fresh error and its predicted effect's error."""
    if any(new is not old for new, old in zip(dataset.weights, fit.dataset.weights, strict=True)):
        raise SarscoreError("With random effects, intervals are for the fitted units. Leave out weights.")
    system, n, settings = _system(fit), fit.problem.n, fit.record.settings
    R = SpatialFilter(system.of_errors, theta[system.split : -1].tolist())
    S = SpatialFilter(
        system.of_y if kind == "reduced" else (), theta[: system.split * (kind == "reduced")].tolist()
    )
    shocks = Shocks(theta.new_zeros(n + system.units), settings["traces"], settings["seed"])

    def missed(block: Tensor) -> Tensor:
        effects = R.solve(system.shocks(theta, block[n:].contiguous(), block[:n]))
        return S.solve(effects - system.effects(theta, effects + R.solve(block[:n].contiguous())))

    variance = shocks.variances(missed) + shocks.variances(
        lambda block: S.solve(R.solve(block[:n].contiguous()))
    )
    return system.means(variance[:, None])[:, 0].repeat_interleave(len(dataset.y) // system.units)
