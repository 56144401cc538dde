"""`train`: the loop over epochs, with early stopping, checkpoints and a closing refit."""

import copy
import hashlib
import math
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.optim import Optimizer

from sarscore.errors import SarscoreError
from sarscore.io.atomic import write_atomically
from sarscore.io.progress import advance, stage
from sarscore.models.base import SpatialModel, Values, checked_data, evaluating
from sarscore.models.core.bounds import at_bound
from sarscore.models.linear import LinearModel
from sarscore.storage.values import plain
from sarscore.training import checkpoint, steps
from sarscore.training.checkpoint import Checkpoint
from sarscore.training.settings import LossName, OptimizerSource, TrainingSettings
from sarscore.weights.lag import Lags, operators_of

_EstimatorOfLoss: TypeAlias = Literal["qsm", "preconditioned", "qmle"]
_ESTIMATORS: dict[LossName, _EstimatorOfLoss] = {
    "score_matching": "qsm",
    "preconditioned": "preconditioned",
    "likelihood": "qmle",
}


@dataclass(frozen=True)
class Training:
    """A finished run. For standard errors and a summary, pass its `model` and `estimator` to `fit_arrays`."""

    model: SpatialModel
    history: pd.DataFrame  # by epoch, from 0 for the start
    best_epoch: int | None  # None without validation
    validation_rmse: float | None  # at the best epoch, before any refit
    stopped_early: bool
    estimator: _EstimatorOfLoss


def train(
    model: SpatialModel,
    y: Values,
    X: Values | None,
    weights: Lags,
    *,
    optimizer: OptimizerSource = "adam",
    lr: float | None = None,
    weight_decay: float = 0.0,
    loss: LossName = "score_matching",
    epochs: int = 300,
    batch_size: int | None = None,
    validation: float = 0.0,
    patience: int | None = 30,
    refit: bool = True,
    seed: int = 0,
    folder: str | os.PathLike[str] | None = None,
) -> Training:
    """Initialise a model, train it in place, and return the finished run.

    The model is left in evaluation mode. NaN in y is held out.

    Args:
        optimizer: "adam", "adamw", "sgd", "lbfgs", or a function from parameters to an optimiser.
        lr: the first learning rate, which falls to zero along a cosine; by default 0.01, or 0.02 for "sgd".
        weight_decay: the optimiser's, on the mean module alone.
        loss: "score_matching"; "preconditioned", its form for networks with hubs; or "likelihood".
        epochs: the most passes over the units.
        batch_size: the units in a step; by default all.
        validation: the share of the known labels to hold out. The epoch that predicts them best is kept.
        patience: stop after this many epochs without a better validation error; None never stops early.
        refit: end by solving for θ, σ² and β, or a mean module's level and scale, on all the known labels.
        seed: of the validation split, the batches and dropout.
        folder: where to keep metrics.csv and checkpoint.json. The same call resumes from there.
    """
    settings = TrainingSettings(
        optimizer=optimizer,
        lr=lr,
        weight_decay=weight_decay,
        loss=loss,
        epochs=epochs,
        batch_size=batch_size,
        validation=validation,
        patience=patience,
        seed=seed,
    )
    _check_model(model, settings)
    data = steps.Data.split(*checked_data(model, y, X, weights), weights, settings)
    with torch.inference_mode(False), torch.enable_grad():
        run = _Run(model, data, settings, None if folder is None else Path(folder).expanduser())
        return run.finish(refit)


class _Run:
    """One call of `train`. Building it initialises the model, or resumes from the folder's checkpoint."""

    def __init__(
        self, model: SpatialModel, data: steps.Data, settings: TrainingSettings, folder: Path | None
    ) -> None:
        self._model, self._data, self._settings, self._folder = model, data, settings, folder
        self._optimizer = settings.optimizer_for(model)
        self._identity = {} if folder is None else _identity(model, self._optimizer, data, settings)
        self._history: list[dict[str, float]] = []
        self._best: dict[str, Tensor] | None = None
        self._best_epoch = 0
        if folder is not None and (folder / checkpoint.FILE_NAME).exists():
            self._resume(folder / checkpoint.FILE_NAME)
            return
        with stage("starting values"), torch.no_grad(), evaluating(model):
            model.initialize(data.y, data.X, data.weights, **settings.loss_options)
            self._record(float(steps.whole_loss(model, data, settings)))

    def finish(self, refit: bool) -> Training:
        """Run the remaining epochs, go back to the best one if validating, refit if asked; return the run."""
        model, validates = self._model, bool(self._settings.validation)
        last = self._train()
        if self._best is not None:
            model.load_state_dict(self._best)
        model.eval()
        if refit and not self._is_at_bound():
            with stage("refitting"):
                steps.refit(model, self._data, self._settings)
        model.estimates()  # warns at a bound
        if last is not None:
            self._save(replace(last, trained=model.state_dict()))
        return Training(
            model,
            _table(self._history),
            self._best_epoch if validates else None,
            self._history[self._best_epoch]["validation_rmse"] if validates else None,
            len(self._history) <= self._settings.epochs,
            _ESTIMATORS[self._settings.loss],
        )

    def _train(self) -> Checkpoint | None:
        """Run the remaining epochs, and return the last one's checkpoint, or None without a folder.

        An interruption stores the last whole epoch.
        """
        settings, last = self._settings, self._snapshot()
        self._save(last)  # fail now if the folder cannot be written to
        started = saved = time.monotonic()
        try:
            with stage("training", total=max(settings.epochs + 1 - len(self._history), 0)):
                while len(self._history) <= settings.epochs and not self._should_stop():
                    epoch = len(self._history)
                    self._record(steps.run_epoch(self._model, self._optimizer, self._data, settings, epoch))
                    last, now = self._snapshot(), time.monotonic()
                    # A killed run loses a tenth of its work at most.
                    if now - saved >= min(max((now - started) / 10, 1), 60):
                        self._save(last)
                        saved = time.monotonic()
                    advance("epochs")
        except BaseException:
            self._save(last)
            raise
        return last

    def _should_stop(self) -> bool:
        patience, waited = self._settings.patience, len(self._history) - 1 - self._best_epoch
        is_stale = bool(self._settings.validation) and patience is not None and waited >= patience
        return is_stale or self._is_at_bound()

    def _is_at_bound(self) -> bool:
        return bool(at_bound(self._model.spatial, self._model.bounds).any())

    def _record(self, loss: float) -> None:
        """Add an epoch's row to the history, and keep the model's state if it validates best so far."""
        model, epoch = self._model, len(self._history)
        values = dict(zip(model.spatial_names, model.spatial.tolist(), strict=True))
        values["sigma2"] = model.sigma2.item()
        if not math.isfinite(loss + sum(values.values())):
            raise SarscoreError(f"Training diverged in epoch {epoch}. Start again with a smaller lr.")
        row = {"loss": loss}
        if self._settings.validation:
            row["validation_rmse"] = error = steps.validation_rmse(model, self._data)
            if not epoch or error < self._history[self._best_epoch]["validation_rmse"]:
                self._best, self._best_epoch = copy.deepcopy(model.state_dict()), epoch
        self._history.append(row | values)

    def _snapshot(self) -> Checkpoint | None:
        if self._folder is None:
            return None
        model, optimizer = copy.deepcopy((self._model.state_dict(), self._optimizer.state_dict()))
        return Checkpoint(self._identity, list(self._history), model, optimizer, self._best)

    def _save(self, state: Checkpoint | None) -> None:
        if self._folder is not None and state is not None:
            checkpoint.write(self._folder / checkpoint.FILE_NAME, state)
            write_atomically(self._folder / "metrics.csv", _table(state.history).to_csv(lineterminator="\n"))

    def _resume(self, path: Path) -> None:
        stored = checkpoint.read(path)
        # An optimiser's option that the stored run lacks, as a later torch added it, is not a change.
        changed = [key for key, value in self._identity.items() if stored.identity.get(key, value) != value]
        if changed:
            raise SarscoreError(
                f"{path} is from a run that differs in its {' and '.join(changed)}. Use a new folder, "
                "or remove the file to start again."
            )
        self._model.load_state_dict(stored.model)
        self._optimizer.load_state_dict(stored.optimizer)
        self._history, self._best = stored.history, stored.best
        if self._settings.validation:
            self._best_epoch = int(np.nanargmin([row["validation_rmse"] for row in self._history]))


def _check_model(model: SpatialModel, settings: TrainingSettings) -> None:
    if not isinstance(model, SpatialModel):
        raise SarscoreError("train takes a model that is built, such as sarscore.models.SAR(n_features=3).")
    if settings.batch_size is not None and not isinstance(model, LinearModel):
        raise SarscoreError(f"{type(model).__name__} has no batch loss. Leave out batch_size.")


def _table(history: list[dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame(history).rename_axis("epoch")


def _identity(
    model: SpatialModel, optimizer: Optimizer, data: steps.Data, settings: TrainingSettings
) -> dict[str, Any]:
    """Return what a resumed run must share with the stored one: all but `epochs`, `patience` and `refit`."""
    digest = hashlib.sha256()
    for array in (data.labels.nan_to_num(math.inf), data.X, getattr(model, "covariates", None)):
        if isinstance(array, Tensor):
            # Single precision, so that another machine's last digit of a logarithm does not count.
            digest.update(array.float().numpy(force=True).astype("<f4").tobytes())
    for lag in operators_of(data.weights):
        matrix = lag.sparse.to_scipy()
        digest.update(matrix.indptr.astype("<i8").tobytes() + matrix.indices.astype("<i8").tobytes())
        digest.update(b"" if lag.sparse.is_learnt else matrix.data.astype("<f4").tobytes())
    layers = [] if model.mean is None else list(model.mean.modules())
    return {
        "data": digest.hexdigest(),
        "model": type(model).__name__,
        "parameters": [list(parameter.shape) for parameter in model.parameters()],
        "layers": [[type(layer).__name__, getattr(layer, "p", None)] for layer in layers],
        "optimizer": type(optimizer).__name__,
        **{name: plain(value) for name, value in optimizer.defaults.items()},
        "loss": settings.loss,
        "batch_size": settings.batch_size and int(settings.batch_size),
        "validation": float(settings.validation),
        "seed": int(settings.seed),
    }
