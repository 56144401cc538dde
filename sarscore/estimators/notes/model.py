"""Notes that the model misses something, whichever estimator fitted it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeAlias

from sarscore.errors import counted
from sarscore.estimators import needs
from sarscore.estimators.advice import call_of
from sarscore.estimators.notes.checked import CheckedFit
from sarscore.estimators.notes.immediate import NOTE_LEVEL, shown
from sarscore.estimators.registry import ESTIMATORS
from sarscore.inference.covariance.options import CORRELATED
from sarscore.inference.tests.hubs import MOST_EXAMINED, follower_scores
from sarscore.linalg.rows import varying_columns
from sarscore.linalg.solve import SolveError

RowNamer: TypeAlias = Callable[[Sequence[int]], list[str]]
"""Maps positions among all the dataset's rows to what a user calls them."""

_MOST_NAMED = 5


def model_notes(fit: CheckedFit, names_of: RowNamer) -> list[str]:
    """Return notes if a hub's followers share something, or if dependence is left in the residuals."""
    notes = [_shared_by_followers(fit, names_of)]
    with suppress(SolveError):  # an unstable estimate must not cost the first note too
        notes.append(_dependence_left(fit, has_hubs=bool(notes[0])))
    return [note for note in notes if note]


def _shared_by_followers(fit: CheckedFit, names_of: RowNamer) -> str | None:
    scores = follower_scores(fit.point, fit.covariance, NOTE_LEVEL)
    if scores is None or not len(rows := scores.rejected(NOTE_LEVEL)):
        return None
    named = names_of(rows[:_MOST_NAMED].tolist())
    listed = ", ".join(f"{name} (z = {z:.1f})" for name, z in zip(named, scores.z.tolist(), strict=False))
    hubs = "at least " * (len(rows) == MOST_EXAMINED) + counted(len(rows), "hub")
    harm = "bias the spatial parameters, and shrink" if fit.point.d else "shrink"
    source = "" if fit.problem.shards else ", as result.hub_dummies() gives them,"
    return (
        f"The followers of {hubs} share something that the model lacks: {listed}"
        f"{', and others' * (len(rows) > len(named))}. That can {harm} the standard errors, under every "
        f"estimator. Add a dummy for following each such hub{source} to the regressors{_for_dummies(fit)}."
    )


def _for_dummies(fit: CheckedFit) -> str:
    """Return a clause with another estimator, if the dummies would bias this one.

    They take the hubs' terms out of plain score matching's sum of squares, but not out of its trace.
    """
    if not (
        fit.point.d and ESTIMATORS[fit.name].is_score_matching and fit.problem.preconditioner.is_identity
    ):
        return ""
    calls = (call_of(name, fit.problem, fit.settings) for name in ("preconditioned", "qmle"))
    return next((f", and use {call}, since they bias this one" for call in calls if call), "")


def _dependence_left(fit: CheckedFit, has_hubs: bool) -> str | None:
    if (test := fit.moran()) is None or not test.pvalue < NOTE_LEVEL:
        return None
    sign, lead = "negatively" if test.statistic < 0 else "positively", "Try"
    if has_hubs:
        lead = "Those hubs may be the cause. If it stays once their dummies are in, try"
    return (
        f"Neighbours' residuals are {'still ' * bool(fit.point.d)}{sign} correlated (Moran's z = "
        f"{test.statistic:.1f}, {shown(test)}), so the model misses some dependence, and its estimates and "
        f"standard errors may mislead. {lead} {', or '.join(_wider_models(fit))}."
    )


def _wider_models(fit: CheckedFit) -> list[str]:
    """Return the changes that would take in more dependence, as far as this fit's options allow them."""
    problem, changes = fit.problem, []
    of_y, of_errors, has_instruments = (
        problem.lags_of_y,
        problem.lags_of_errors,
        problem.instruments is not None,
    )
    if not fit.point.d:
        names = ["sdm", "sdem"] if problem.n_durbin else ["sar", "sem"]
        if has_instruments:
            return [f'model="{names[0]}" with estimator="2sls"']
        return [f'model="{name}" with estimator="qmle"' for name in names]
    if problem.system.lag_matrices is not None and len(of_y) + len(of_errors) == 1 and not problem.n_durbin:
        if varying_columns(problem.X) and (of_y or not problem.shards):
            changes.append(f'model="{"sdm" if of_y else "sdem"}", which adds the regressors\' lags')
        if call := _combined_model(fit):
            changes.append(f"{call}, which lags both y and the errors")
    return changes or ["other weights, or a regressor that neighbours share"]


def _combined_model(fit: CheckedFit) -> str | None:
    """Return the call for "sac", with another estimator if this one cannot fit it, or None."""
    problem, estimator = fit.problem, ESTIMATORS[fit.name]
    has_unknowns = problem.projection.has_unknowns  # with which the moment estimators refuse some fits of ρ
    if problem.shards or fit.settings.cov in CORRELATED or (has_unknowns and problem.instruments is not None):
        return None
    lags_y_alone = {needs.lags_of_y, needs.one_lag_of_y} & set(estimator.needs)
    if not (lags_y_alone or (has_unknowns and estimator.depends_on_cov)):
        return 'model="sac"'
    return f'model="sac" with estimator="{"qmle" if problem.instruments is None else "gs2sls"}"'
