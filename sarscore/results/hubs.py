"""Dummies for following the hubs that a fit's check names."""

import re

import pandas as pd
import torch
from torch import Tensor

from sarscore.estimators.notes.immediate import NOTE_LEVEL
from sarscore.inference.tests.hubs import follower_scores, hub_columns
from sarscore.linalg.factor import r_factor
from sarscore.problem.problem import Problem
from sarscore.results.fitted import Fitted

_LEAST_NEW = 1e-6  # the share of a dummy's length that the regressors must leave


@torch.no_grad()
def hub_dummies(fit: Fitted) -> pd.DataFrame:
    """Return a 0/1 column for each hub that fails the check, with the table's order and index."""
    fit.require_an_estimate("check of its hubs")
    dataset, problem = fit.dataset, fit.problem
    scores = follower_scores(fit.point(), fit.record.covariance, NOTE_LEVEL)
    frame = dataset.labelled(dataset.y, "").to_frame().iloc[:, :0]
    if scores is None or not len(rows := scores.rejected(NOTE_LEVEL)):
        return frame
    weights = torch.cat(list(hub_columns(problem, rows)), 1)
    prefix, columns = "follows_", (weights != 0).double()
    if not (kept := _not_collinear(problem, columns)):  # the dummies are in, and what is shared grows with w
        prefix, columns, kept = "weight_on_", weights, _not_collinear(problem, weights)
    names = [prefix + re.sub(r"\W+", "_", name) for name in dataset.row_names(rows.tolist())]
    for column in kept:
        name = names[column]
        while name in frame or name in dataset.names:
            name += "_"
        frame[name] = dataset.labelled(columns[:, column], name).to_numpy()
    return frame


def _not_collinear(problem: Problem, dummies: Tensor) -> list[int]:
    """Return the dummies that add something to the regressors, the fixed effects and the earlier dummies."""
    block, p = torch.cat([problem.X, problem.from_data_rows(dummies)], 1), problem.X.shape[1]
    lengths = dummies.norm(dim=0) * (1 if problem.scale is None else problem.scale.mean())
    left, kept = r_factor(problem.projection(problem.origin, block))[p:, p:], []
    for column, length in enumerate(lengths):
        if (size := left[:, column].norm()) > _LEAST_NEW * length:
            left = left - torch.outer(left[:, column] / size**2, left[:, column] @ left)
            kept.append(column)
    return kept
