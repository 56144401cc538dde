"""Standard errors that allow correlation between units: clustered, and HAC over space, links or time.

Where equations are linear in the errors, each row has a score, its share of the estimate's error, and the
covariance is a weighted sum of the products of pairs of scores. Quadratic moments of the links that cross
clusters are uncorrelated with those, and add a sum over pairs of clusters.
"""

import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.inference.covariance import clusters, hac
from sarscore.inference.covariance.equations import Covariance, LinearMoments
from sarscore.inference.covariance.mixing import lost_in_clusters
from sarscore.inference.covariance.options import HAC_OPTIONS, CovarianceOptions
from sarscore.inference.point import Point
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import column_means
from sarscore.problem.rows import Rows


def given_options(rows: Rows, options: CovarianceOptions) -> list[str]:
    """Return the names of the options in use that only clustered or HAC errors take."""
    named = {"cluster": rows.clusters, "coordinates": rows.coordinates}
    return [name for name, value in named.items() if value] + list(filter(options.is_given, HAC_OPTIONS))


def check_request(rows: Rows, options: CovarianceOptions) -> None:
    """Refuse options of clustered and HAC errors that would be ignored, and ask for missing ones."""
    given, cov = given_options(rows, options), options.cov
    for option in given:
        if cov not in (None, wanted := "cluster" if option == "cluster" else "hac"):
            raise SarscoreError(f'{option}= belongs to cov="{wanted}", and cov is {cov}. Change or drop one.')
    if cov == "cluster":
        clusters.check(rows)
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
    if "lags" in given and not rows.is_panel and (by_distance or "hops" in given):
        raise SarscoreError("lags= counts a panel's periods. Name their column with time=, or leave it out.")
    if not by_distance and "hops" not in given and not rows.is_panel:
        raise SarscoreError(
            'cov="hac" needs to know which errors may be correlated: coordinates=["x", "y"] with bandwidth= '
            "or nearest=, or hops=2 for units that few links apart. lags= is for panels, which time= makes."
        )


def for_correlated_units(point: Point, linear: LinearMoments, options: CovarianceOptions) -> Covariance:
    """Return the clustered or HAC covariance. `cov="robust"` is for panels, and clusters by unit."""
    rows, scores, statistics = point.problem.rows, _scores(point, linear), {}
    if options.cov == "hac":
        middle, detail, notes = hac.sum_over(point.problem, scores, options)
    else:
        groups = clusters.groupings(rows, options.cov)
        count, detail, notes = clusters.describe(rows, groups)
        middle = clusters.sum_over(scores, groups)
        if linear.has_crossing_links:
            residuals, influence = (
                point.problem.projection.restore(point.errors),
                linear.influence[:, : point.d],
            )
            middle += influence @ clusters.of_crossing_links(point.problem, residuals) @ influence.T
            notes += clusters.notes_on_crossing_links(point.problem)
        middle *= lost_in_clusters(point, groups)
        middle *= clusters.small_sample_factor(point.problem, groups, point.d + point.p)
        detail = detail if options.cov == "cluster" else f"clustered {detail}"
        statistics["clusters"] = float(count)
    middle = (middle + middle.T) / 2
    to_parameters = point.to_parameters
    matrix = to_parameters @ middle @ to_parameters.T
    if not (matrix.diagonal() > 0).all():
        # The repair depends on β's scale. A panel's is that of the within transformation on either path.
        scales = torch.ones_like(middle[0])
        scales[point.d : -1] = (point.n / point.problem.dof) ** 0.5 if rows.is_panel else 1
        values, vectors = torch.linalg.eigh(middle * torch.outer(scales, scales))
        vectors = vectors / scales[:, None]
        matrix = to_parameters @ (vectors * values.clamp_min(0)) @ vectors.T @ to_parameters.T
        notes.append(
            "A variance came out negative, as it can with these errors, so the covariance's negative "
            "eigenvalues were set to zero. Treat the standard errors as rough."
        )
    return Covariance(matrix.cpu().numpy(), detail, statistics, notes)


def _scores(point: Point, linear: LinearMoments) -> Tensor:
    """Return each row's share of the error in φ and σ², as a (rows of the data, d + p + 1) block."""
    instruments, errors = map(point.problem.projection.restore, (linear.instruments, point.errors))
    rows, squares = point.problem.rows, errors.square()
    shares = (rows.complete[:, None] if rows.is_panel else torch.ones_like(squares)).to(squares)
    excess = squares - shares * column_means(squares) / shares.mean()
    return join_columns([instruments * errors, excess / 2]) @ linear.influence.T
