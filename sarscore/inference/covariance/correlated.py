"""Standard errors that allow correlation between units: clustered, and HAC over space, links or time.

They need equations that are linear in the errors. Each row then has a score, its share of the
estimate's error, and the covariance is a weighted sum of the products of pairs of scores.
"""

import math
from dataclasses import dataclass, field, fields
from numbers import Integral, Real

import torch
from torch import Tensor

from sarscore.errors import SarscoreError, check_choice
from sarscore.inference.covariance import clusters, hac
from sarscore.inference.covariance.equations import LinearMoments
from sarscore.inference.covariance.kernels import KERNELS, Kernel
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import column_means
from sarscore.problem.problem import Problem

_REACHES = {"bandwidth": None, "nearest": 1, "hops": 1, "lags": 0}  # and the least whole number of each


@dataclass(frozen=True)
class Correlation:
    """How far HAC errors let correlation reach, and how its weight falls."""

    bandwidth: float | None = None
    nearest: int | None = None
    hops: int | None = None
    lags: int | None = None
    kernel: Kernel = "triangular"
    lonlat: bool | None = None

    def __post_init__(self) -> None:
        check_choice("kernel", self.kernel, KERNELS)
        reaches = self.reaches
        for name in reaches:
            value, least = getattr(self, name), _REACHES[name]
            if least is None and not (_is(value, Real) and 0 < value < math.inf):
                raise SarscoreError(f"{name}={value!r} must be a positive distance.")
            if least is not None and not (_is(value, Integral) and value >= least):
                raise SarscoreError(f"{name}={value!r} must be a whole number, at least {least}.")
        if len(reaches) > 1:
            raise SarscoreError(f"{'= and '.join(reaches)}= each say how far correlation reaches. Give one.")

    @property
    def reaches(self) -> list[str]:
        return [name for name in _REACHES if getattr(self, name) is not None]

    @property
    def given(self) -> list[str]:
        """The options that differ from their defaults."""
        return [each.name for each in fields(self) if getattr(self, each.name) != each.default]


def _is(value: object, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


@dataclass
class CorrelatedErrors:
    matrix: Tensor
    detail: str  # which correlation is allowed for, in words
    statistics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def given_options(problem: Problem, correlation: Correlation) -> list[str]:
    """The options in use that only clustered or HAC errors take."""
    named = {"cluster": clusters.given(problem), "coordinates": hac.coordinates(problem)}
    return [name for name, value in named.items() if value] + correlation.given


def check_request(problem: Problem, cov: str | None, correlation: Correlation) -> None:
    """Refuse options that would be ignored, and ask for those that are missing."""
    given = given_options(problem, correlation)
    for option in given:
        if cov not in (None, wanted := "cluster" if option == "cluster" else "hac"):
            raise SarscoreError(f'{option}= belongs to cov="{wanted}", and cov is {cov}. Change or drop one.')
    if cov == "cluster":
        clusters.check(problem)
    if cov != "hac":
        return
    by_distance = {"bandwidth", "nearest"} & set(given)
    if "coordinates" in given and not by_distance:
        raise SarscoreError(
            "coordinates= needs to know how far correlation reaches: a distance, as in bandwidth=3.0 "
            "(kilometres for longitude and latitude), or a number of neighbours, as in nearest=12."
        )
    if (by_distance or "lonlat" in given) and "coordinates" not in given:
        raise SarscoreError(f'{given[0]}= needs the units\' places, as in coordinates=["x", "y"].')
    if not by_distance and "hops" not in given and clusters.panel_of(problem) is None:
        raise SarscoreError(
            'cov="hac" needs to know which errors may be correlated: coordinates=["x", "y"] with bandwidth= '
            "or nearest=, or hops=2 for units that few links apart. lags= is for panels, which time= makes."
        )


def correlated_errors(
    point: Point, linear: LinearMoments, cov: str, correlation: Correlation
) -> CorrelatedErrors:
    """`cov="robust"` is for panels, and clusters by unit."""
    problem, scores = point.problem, _scores(point, linear)
    if cov == "hac":
        middle, detail, notes = _hac(problem, scores, correlation)
        statistics = {}
    else:
        groups = clusters.given(problem) if cov == "cluster" else clusters.by_unit(problem)
        middle, detail, notes = clusters.sum_over(problem, scores, groups, point.d + point.p)
        statistics = {"clusters": float(min(len(group.levels) for group in groups.values()))}
    middle = (middle + middle.T) / 2
    to_parameters = point.to_parameters
    matrix = to_parameters @ middle @ to_parameters.T
    if not (matrix.diagonal() > 0).all():
        values, vectors = torch.linalg.eigh(middle)
        matrix = to_parameters @ (vectors * values.clamp_min(0)) @ vectors.T @ to_parameters.T
        notes.append(
            "A variance came out negative, as it can with these errors, so the covariance's negative "
            "eigenvalues were set to zero. Treat the standard errors as rough."
        )
    return CorrelatedErrors((matrix + matrix.T) / 2, detail, statistics, notes)


def _hac(problem: Problem, scores: Tensor, correlation: Correlation) -> tuple[Tensor, str, list[str]]:
    kernel = correlation.kernel
    if correlation.hops is not None:
        return hac.over_links(problem, scores, correlation.hops, kernel)
    if hac.coordinates(problem):
        return hac.over_space(
            problem, scores, correlation.bandwidth, correlation.nearest, kernel, correlation.lonlat
        )
    return hac.over_time(problem, scores, correlation.lags, kernel)


def _scores(point: Point, linear: LinearMoments) -> Tensor:
    """Each row's share of the error in φ and σ², on the rows of the data."""
    instruments, errors, effects = linear.instruments, point.errors, point.problem.effects
    if effects is not None:
        instruments, errors = effects.restore(instruments), effects.restore(errors)
    squares = errors.square()
    return join_columns([instruments * errors, (squares - column_means(squares)) / 2]) @ linear.influence.T
