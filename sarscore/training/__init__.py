"""A training loop for any model: mini-batches, validation, early stopping and checkpoints."""

from sarscore.training.checkpoint import restore
from sarscore.training.loop import Training, train
from sarscore.training.networks import MLP

__all__ = ["MLP", "Training", "restore", "train"]
