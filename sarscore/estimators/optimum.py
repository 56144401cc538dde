"""Which of a criterion's minima to report, and what the user must be told about the others."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.estimators.cautions import caution
from sarscore.linalg.search import Minimum
from sarscore.problem.problem import Problem

_CAUSES = "Unequal error variances or a wrong model can cause this."


def choose_minimum(minima: Sequence[Minimum], problem: Problem, criterion: str) -> Minimum:
    """The lowest interior minimum, since the theory holds only there; failing that, the lowest."""
    if not minima:
        raise SarscoreError(f"The {criterion} is not finite anywhere in the search interval. Check bounds=.")
    interior = [minimum for minimum in minima if minimum.interior]
    if not interior:
        warn_of_edge(problem, minima[0].point, criterion)
        return minima[0]
    chosen = describe(problem, interior[0].point)
    if not minima[0].interior:
        caution(
            f"The {criterion} is lowest at the edge of the search interval "
            f"({describe(problem, minima[0].point)}). "
            f"The estimate is its best interior minimum ({chosen}), and may be unreliable. {_CAUSES}",
            "robust",
            "qmle",
        )
    if len(interior) > 1:
        others = "; ".join(describe(problem, minimum.point) for minimum in interior[1:])
        caution(
            f"The {criterion} has several local minima. The estimate is the lowest ({chosen}); the others: "
            f"{others}."
        )
    return interior[0]


def warn_of_edge(problem: Problem, point: np.ndarray, criterion: str) -> None:
    caution(
        f"The fit did not converge: the {criterion} keeps falling towards the edge of the "
        f"search interval ({describe(problem, point)}). This is not an estimate and has no standard errors. "
        f"{_CAUSES}",
        "robust",
        "qmle",
    )


def warn_if_unstable(problem: Problem, spatial: Tensor) -> None:
    """For estimators that no interval confines."""
    if not problem.is_interior(spatial):
        caution(
            f"The estimate {describe(problem, spatial.cpu().numpy())} lies outside the interval in which the "
            "model is stable, so impacts and predictions mean little. The instruments may be weak.",
            "improved",
        )


def describe(problem: Problem, point: np.ndarray) -> str:
    return ", ".join(
        f"{name} = {value:.3g}" for name, value in zip(problem.model.spatial_names, point, strict=True)
    )


def as_spatial(problem: Problem, point: np.ndarray) -> Tensor:
    return torch.from_numpy(point).to(problem.y.device)
