"""A training run's options, and the optimiser and random numbers that follow from them."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import torch
from torch.optim import LBFGS, SGD, Adam, AdamW, Optimizer

from sarscore.errors import SarscoreError, check_choice, check_count
from sarscore.models.base import SpatialModel

LossName: TypeAlias = Literal["score_matching", "preconditioned", "likelihood"]
OptimizerSource: TypeAlias = Literal["adam", "adamw", "sgd", "lbfgs"] | Callable[..., Optimizer]

_OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "adam": partial(Adam, lr=0.01),
    "adamw": partial(AdamW, lr=0.01, weight_decay=0.0),
    "sgd": partial(SGD, lr=0.02, momentum=0.9),
    "lbfgs": partial(LBFGS, line_search_fn="strong_wolfe"),
}


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """The checked options of a training run. `train` describes the fields."""

    optimizer: OptimizerSource
    lr: float | None
    weight_decay: float
    loss: LossName
    epochs: int
    batch_size: int | None
    validation: float
    patience: int | None
    seed: int

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, get_args(LossName))
        if not callable(self.optimizer):
            check_choice("optimizer", self.optimizer, _OPTIMIZERS)
        check_count("epochs", self.epochs, 0)
        check_count("seed", self.seed, 0)
        for name, count in (("batch_size", self.batch_size), ("patience", self.patience)):
            if count is not None:
                check_count(name, count, 1)
        _check_range("validation", self.validation, 1, "a share of the known labels, from 0 to below 1")
        _check_range("weight_decay", self.weight_decay, math.inf, "zero or a positive number")
        if self.lr is not None:
            _check_range("lr", self.lr or -1, math.inf, "a positive number")
        if self.weight_decay and self.optimizer == "lbfgs":
            raise SarscoreError('LBFGS has no weight decay. Leave it out, or use optimizer="adamw".')
        if self.batch_size is not None and self.loss == "likelihood":
            raise SarscoreError(
                'The likelihood is not a sum over units. Leave out batch_size, or use loss="score_matching".'
            )

    @property
    def loss_options(self) -> dict[str, bool]:
        """The keywords that select this loss. A user's model may override methods with none to take."""
        return {"preconditioned": True} if self.loss == "preconditioned" else {}

    def optimizer_for(self, model: SpatialModel) -> Optimizer:
        """Return the optimiser of a model's parameters.

        Weight decay applies to the mean module alone: on λ or σ² it would be a bias.
        """
        build = self.optimizer if callable(self.optimizer) else _OPTIMIZERS[self.optimizer]
        options = {name: x for name, x in (("lr", self.lr), ("weight_decay", self.weight_decay)) if x}
        optimizer = build(list(model.parameters()), **options)
        if optimizer.defaults.get("weight_decay"):
            decayed = [] if model.mean is None else list(model.mean.parameters())
            others = [each for each in model.parameters() if all(each is not other for other in decayed)]
            optimizer = build([{"params": others, "weight_decay": 0.0}, {"params": decayed}], **options)
        if self.batch_size is not None and isinstance(optimizer, LBFGS):
            raise SarscoreError('LBFGS needs the whole loss. Leave out batch_size, or use optimizer="adam".')
        return optimizer


def _check_range(name: str, value: Any, below: float, wanted: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < below:
        raise SarscoreError(f"{name} must be {wanted}.")


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Within this context, seed torch's global generators, which layers use; restore them afterwards."""
    cards = [device.index or 0] if device.type == "cuda" else []
    with torch.random.fork_rng(devices=cards):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[card] for card in cards)):
            generator.manual_seed(seed)
        yield
