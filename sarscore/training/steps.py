"""What is done to a model in training: an epoch, a validation, and the closing refit."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer

from sarscore.errors import SarscoreError, warn
from sarscore.models.base import SpatialModel, arguments_of, design_of, evaluating, frame_of
from sarscore.models.core.held_out import held_out
from sarscore.models.core.start import ConcentratedLoss, move_frame
from sarscore.models.linear import LinearModel
from sarscore.training.settings import TrainingSettings, seeded
from sarscore.weights.lag import Lags


@dataclass(frozen=True)
class Data:
    """The data of a training run, with some of the known outcomes set aside for validation."""

    labels: Tensor  # (n,): every known y, with NaN for the rest
    validation: Tensor  # (n,): true for the units set aside
    y: Tensor  # what training sees: `labels` with NaN at those units too
    X: Tensor | None
    weights: Lags

    @classmethod
    def split(cls, labels: Tensor, X: Tensor | None, weights: Lags, settings: TrainingSettings) -> "Data":
        """Return the data with a seeded share, `settings.validation`, of the known labels set aside."""
        known = np.flatnonzero(~labels.isnan().cpu().numpy())
        count = round(settings.validation * len(known))
        if settings.validation and not count:
            raise SarscoreError(f"validation={settings.validation} of {len(known)} labels is none. Raise it.")
        marks = np.zeros(len(labels), bool)
        marks[np.random.default_rng([settings.seed, 0, 1]).choice(known, count, replace=False)] = True
        validation = torch.from_numpy(marks).to(labels.device)
        return cls(labels, validation, torch.where(validation, torch.nan, labels), X, weights)


def whole_loss(model: SpatialModel, data: Data, settings: TrainingSettings) -> Tensor:
    """Return the scalar loss on the whole network's training labels: D_n, or minus the log-likelihood."""
    if settings.loss == "likelihood":
        return -model.log_likelihood(data.y, data.X, data.weights)
    return model(data.y, data.X, data.weights, **settings.loss_options)


def run_epoch(
    model: SpatialModel, optimizer: Optimizer, data: Data, settings: TrainingSettings, epoch: int
) -> float:
    """Train for one pass over the units, and return the mean of its steps' losses.

    Its random numbers depend only on the seed and `epoch`, so a resumed run repeats them.
    """
    generator = np.random.default_rng([settings.seed, epoch])
    if not isinstance(optimizer, LBFGS):
        for group in optimizer.param_groups:
            first = group.setdefault("initial_lr", group["lr"])
            group["lr"] = first * (1 + math.cos(math.pi * (epoch - 1) / settings.epochs)) / 2
    scale = len(data.y) if settings.loss == "likelihood" else model.loss_scale
    batches: list[Tensor | None] = [None]
    if settings.batch_size is not None:
        order = torch.from_numpy(generator.permutation(len(data.y)))
        batches = list(order.tensor_split(math.ceil(len(order) / settings.batch_size)))
        data = replace(data, y=_imputed(model, data, generator))
    losses = []

    def closure() -> Tensor:
        optimizer.zero_grad()
        if units is None:
            loss = whole_loss(model, data, settings)
        else:
            assert isinstance(model, LinearModel)
            loss = model.batch_loss(units, data.y, data.X, data.weights, **settings.loss_options)
        (loss / scale).backward()
        return loss.detach() / scale

    model.train()
    with seeded(int(generator.integers(2**62)), data.y.device):
        for units in batches:  # noqa: B007 (the closure reads it)
            losses.append(float(optimizer.step(closure)) * scale)  # type: ignore[arg-type]
    return sum(losses) / len(losses)


@torch.no_grad()
def _imputed(model: SpatialModel, data: Data, generator: np.random.Generator) -> Tensor:
    """Return y, (n,), with the NaN drawn from their conditional distribution given the rest.

    Under the model the filled y is distributed as a complete one, so its batches' gradients have mean zero at
    the truth, at the cost of one solve for a whole epoch.
    """
    if not data.y.isnan().any():
        return data.y
    with evaluating(model):
        system, theta, y, trend = arguments_of(model, data.y, data.X, data.weights)
    held = held_out(system, theta, y)
    assert held is not None
    return held.fill(y, trend, model.sigma2.sqrt() * y.new_tensor(generator.standard_normal(y.shape)))[:, 0]


def validation_rmse(model: SpatialModel, data: Data) -> float:
    """Return the root mean squared error of the validation labels' predictions from the training labels."""
    with evaluating(model):
        misses = model.predict(data.X, data.weights, data.y) - data.labels
    return float(misses[data.validation].square().mean().sqrt())


@torch.no_grad()
def refit(model: SpatialModel, data: Data, settings: TrainingSettings) -> None:
    """Move θ, σ² and β, or a mean module's level and scale, to their nearest minimum on all the labels.

    Nothing is done if θ, β or σ² is frozen. If the loss falls all the way to a bound, it only warns.
    """
    frame = frame_of(model)
    assert frame is not None
    if not all(each.requires_grad for each in (model.raw_spatial, model.raw_beta, model.log_sigma2)):
        return
    with evaluating(model):
        system, theta, y, trend = arguments_of(model, data.labels, data.X, data.weights)
    if model.mean is None:
        design = design_of(model, data.X, data.weights)
    else:
        output = trend - frame.coefficients(theta, model.raw_beta)
        varies = output.std() > 1e-7 * output.abs().max()
        design = torch.cat([torch.ones_like(y), output], 1) if varies else torch.ones_like(y)
    preconditioner = system.preconditioner(settings.loss == "preconditioned")
    profile = ConcentratedLoss(system, model.bounds, y, design, settings.loss == "likelihood", preconditioner)
    found = profile.search(frame.unbounded_spatial(model.raw_spatial), everywhere=False)
    if found is None:
        warn(
            "From where training ended, the loss keeps falling towards the edge of the bounds, so the "
            'spatial parameters are not estimates. Try loss="likelihood", or a simpler model.'
        )
        return
    local = profile.local(found)
    if model.mean is not None:
        frame.output_spread.mul_(local.beta[1] if varies else 0)
        local = replace(local, beta=local.beta[:1], slopes=frame.slopes, axes=frame.axes)
    move_frame(frame, found, model.bounds, local)
    model.raw_spatial.zero_()
    model.raw_beta.zero_()
    model.log_sigma2.fill_(math.log(local.sigma2))
