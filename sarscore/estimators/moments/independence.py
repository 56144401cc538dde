"""What the robust moments take to be independent, and the problem in which they then have mean zero."""

from sarscore.errors import counted
from sarscore.linalg.rows import varying_columns
from sarscore.problem.clustering import unit_codes
from sarscore.problem.problem import Problem
from sarscore.problem.projection.demeaning import leading_factors
from sarscore.problem.separation import lies_within, separated


def uses_crossing_links(problem: Problem, cov: str | None) -> bool:
    """Return whether the moments must be those of the links that cross clusters."""
    return cov == "cluster" and bool(problem.model.spatial_names) and not problem.clustering.is_by_unit


def own_problem(problem: Problem, cov: str | None) -> Problem:
    """Return the problem if its projection keeps the independent groups apart, or else one that does."""
    by_cluster = uses_crossing_links(problem, cov)
    if not problem.projection.has_unknowns or not problem.model.spatial_names:
        return problem
    unknowns = problem.general_projection.unknowns
    if unknowns.in_errors is not None:
        return problem
    if not (by_cluster or unknowns.missing_y.any() or (problem.lags_of_errors and _too_many(problem, False))):
        return problem
    if by_cluster not in problem.separations:
        groups = problem.clustering.signed_ways[-1][1] if by_cluster else unit_codes(problem.rows)
        problem.separations[by_cluster] = separated(problem, groups)
    return problem.separations[by_cluster]


def obstacle(problem: Problem, cov: str | None) -> str | None:
    """Return why the robust moments cannot be had under this kind of covariance, or None if they can."""
    by_cluster, own = uses_crossing_links(problem, cov), own_problem(problem, cov)
    count = len(problem.model.spatial_names) + problem.X.shape[1] + 1
    if own is not problem and own.dof <= 2 * count:
        return (
            "its moments hold only in what no unknown value mixes with another unit's or cluster's errors, "
            f"and that leaves {counted(own.dof, 'degree')} of freedom for {count} parameters"
        )
    return (by_cluster and _without_crossing_links(own)) or _too_many(own, by_cluster)


def _without_crossing_links(problem: Problem) -> str | None:
    complete = problem.rows.complete.cpu().numpy().astype(float)
    has_instruments = problem.instruments is not None or bool(varying_columns(problem.X))
    for j, links in enumerate(problem.clustering.crossing_links):
        if not (complete @ abs(links) @ complete or (j < len(problem.lags_of_y) and has_instruments)):
            name = problem.model.spatial_names[j]
            return f"no link crosses the clusters, so nothing separates {name} from the clusters' own shocks"
    return None


def _too_many(problem: Problem, by_cluster: bool) -> str | None:
    """Return a reason if too many directions span the independent groups for a first-order correction."""
    if by_cluster:
        levels, which = _levels_across_clusters(problem), "that span clusters"
    elif problem.projection.has_unknowns:
        unknowns, moves = problem.general_projection.unknowns, not problem.projection.is_fixed
        exact = [] if moves else leading_factors(unknowns)
        levels = sum(len(each.levels) for each in unknowns.factors.values())
        levels += int(unknowns.missing_regressors.sum()) * moves - sum(len(each.levels) for each in exact)
        if unknowns.in_errors is not None:
            units, pieces = unit_codes(problem.rows).cpu().numpy(), unknowns.in_errors.tocoo()
            leaves = units[pieces.col] != units[pieces.col[unknowns.in_errors.indptr[pieces.row]]]
            levels += len(set(pieces.row[leaves].tolist()))
        which = "with a lag of the errors" if problem.lags_of_errors else "beyond the factor with the most"
    else:
        return None
    # The second-order bias is about levels²/n, against a standard deviation of about √n.
    most = int(0.3 * problem.n**0.75)
    if levels > most:
        return f"it stays unbiased for up to {most:,} absorbed levels {which}, and there are {levels:,}"
    return None


def _levels_across_clusters(problem: Problem) -> int:
    rows, cells = problem.rows, problem.clustering.signed_ways[-1][1]
    if problem.projection.has_unknowns:
        factors = problem.general_projection.unknowns.factors.values()
        return sum(len(factor.levels) for factor in factors if not lies_within(factor, cells))
    ways = rows.clusters.values()
    spanning = (
        each for each in rows.fixed_effects.values() if not all(rows.is_nested(each, way) for way in ways)
    )
    return sum(len(each.levels) for each in spanning)
