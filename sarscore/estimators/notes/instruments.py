"""The first stage of a fit that rests on instruments: its tests, and notes on those that fail."""

from dataclasses import replace
from functools import cached_property

from torch import Tensor

from sarscore.errors import counted
from sarscore.estimators.advice import advice
from sarscore.estimators.moments.instruments import filtered_basis, instrument_basis
from sarscore.estimators.notes.immediate import NOTE_LEVEL, shown
from sarscore.estimators.registry import ESTIMATORS
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.options import EQUAL_VARIANCES
from sarscore.inference.point import Point
from sarscore.inference.tests.instruments import MomentVariance, TwoStages
from sarscore.inference.tests.statistic import Test, TestWithPvalue
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.factor import span
from sarscore.problem.problem import Problem

_STRONG_F = 10.0  # Staiger and Stock's rule of thumb
_MOST_NAMED = 4


def instrumented_names(problem: Problem, estimator: str) -> list[str]:
    """Return the names of what an estimator instruments: the lags of y, and then the endogenous columns."""
    row = ESTIMATORS[estimator]
    if not row.takes_instruments or (problem.instruments is None and not row.needs_instruments):
        return []
    # "lambda2|region=a" multiplies "W2_y|region=a".
    ends = [name.removeprefix("lambda").partition("|") for name in problem.model.spatial_names]
    lags = [f"W{number}_{problem.dataset.response}{bar}{regime}" for number, bar, regime in ends]
    return lags[: len(problem.lags_of_y)] + [problem.names[column] for column in problem.endogenous]


class FirstStage:
    """The first stage of a fit with `instrumented_names`. Any lag of the errors is filtered out of it."""

    def __init__(self, point: Point, estimator: str, settings: Settings) -> None:
        problem = point.problem
        self._point, self._problem, self._settings = point, problem, settings
        self.names, self._n_lags = instrumented_names(problem, estimator), len(problem.lags_of_y)
        regressors = problem.regressors(point.spatial)
        lags = problem.error_derivatives(point.spatial, point.beta)[: self._n_lags]
        self._endogenous = join_columns([*lags, regressors[:, problem.endogenous]])
        controls = regressors[:, [column for column in range(point.p) if column not in problem.endogenous]]
        self._controls, self._variance = span(controls), MomentVariance(point, settings)
        self._stages = self._with_lags(settings.instrument_lags)
        # An estimator with quadratic moments does not lean on the instruments for a lag of y.
        self._first_at_stake = 0 if ESTIMATORS[estimator].needs_instruments else self._n_lags

    def _with_lags(self, powers: int) -> TwoStages:
        basis = filtered_basis(self._point, instrument_basis(self._problem, powers))
        return TwoStages(self._endogenous, self._controls, basis, self._variance)

    def _lagged_controls(self, powers: int) -> Tensor:
        return instrument_basis(replace(self._problem, instruments=None), powers)

    def _joined(self, columns: Tensor, powers: int) -> Tensor:
        """Return a filtered basis of some columns and of the instruments up to a power of W."""
        return filtered_basis(
            self._point, span(join_columns([columns, instrument_basis(self._problem, powers)]))
        )

    @cached_property
    def _strengths(self) -> list[TestWithPvalue]:
        return self._stages.conditional_f()

    def rows(self) -> list[dict[str, float]]:
        """Return the conditional F test and the partial R² of each of `names`."""
        return [
            {
                "F": test.statistic,
                "df": test.df,
                "pvalue": test.pvalue,
                "partial_r2": r2,
                "shea_r2": test.estimate,
            }
            for test, r2 in zip(self._strengths, self._stages.partial_r2(), strict=True)
        ]

    @cached_property
    def tests(self) -> dict[str, Test]:
        """The rows of `diagnostics()`. One that these data do not allow has no degrees of freedom."""
        at_stake = self._strengths[self._first_at_stake :] or self._strengths
        tests: dict[str, Test] = {
            "weak_instruments": min(at_stake, key=lambda test: test.statistic if test.df else -1.0),
            "overidentification": self._stages.overidentification(self._point.errors),
        }
        if self._problem.endogenous:
            tests["endogeneity"] = self._stages.endogeneity(self._point.errors, self._n_lags)
        return tests

    @property
    def titles(self) -> dict[str, str]:
        """What the statistic of each test is called."""
        overidentification = "Sargan's statistic" if self._variance.is_equal else "Hansen's J"
        return {"weak_instruments": "F", "overidentification": overidentification, "endogeneity": "F"}

    def notes(self) -> list[str]:
        """Return a note for each way in which the instruments may mislead."""
        found = (self._untested(), self._weak(), self._resting_on_lags(), self._disagreeing())
        return [note for note in found if note]

    def _untested(self) -> str | None:
        if all(test.df for test in self._strengths[self._first_at_stake :]):
            return None
        if self._stages.n_instruments >= self._problem.dof:
            return (
                "There are as many instruments as rows, so they give the endogenous terms exactly, and this "
                f"fit is least squares. Use fewer instruments.{self._fewer_lags()}"
            )
        alone = {name: test for name, test in self._without_lags.items() if test.df}
        return (
            "The instruments' strength is not tested: these errors give no valid covariance for so many "
            f"instruments, as when there are few clusters.{self._fewer_lags()}"
        ) + (f" The outside instruments alone give an F of {_listed(alone)}." if alone else "")

    def _weak(self) -> str | None:
        at_stake = list(zip(self.names, self._strengths, strict=True))[self._first_at_stake :]
        weak = {name: test for name, test in at_stake if _is_weak(test)}
        if not weak:
            return None
        text = (
            f"The instruments are weak: the first-stage F is {_listed(weak)}, where the rule of thumb asks "
            f"for {_STRONG_F:.0f} or more. The estimates then lean towards least squares, and the intervals "
            f"can be far too short.{self._fewer_lags()}"
        )
        if weak.keys() <= set(self.names[: self._n_lags]):  # quadratic moments identify λ without them
            likelihood = ["qmle"] * (self._settings.cov in EQUAL_VARIANCES)
            return text + advice(
                self._problem, self._settings, [*likelihood, "robust"], "Compare this fit with"
            )
        alone = {name: test for name, test in self._without_lags.items() if name in weak and test.df}
        if alone and all(_is_diluted(weak[name], test) for name, test in alone.items()):
            text += f" The spatial lags dilute them: the outside instruments alone give {_listed(alone)}."
        return text

    def _fewer_lags(self) -> str:
        """Return a sentence that advises `instrument_lags=1`, if that gives strong instruments."""
        if not self._n_lags or self._settings.instrument_lags <= 1:
            return ""
        stages = self._with_lags(1)
        tests = stages.conditional_f()[self._first_at_stake :] if stages.has_enough_instruments else []
        if not tests or any(_is_weak(test) or not test.df for test in tests):
            return ""
        return f" With instrument_lags=1 the smallest F is {min(test.statistic for test in tests):.3g}."

    @cached_property
    def _without_lags(self) -> dict[str, TestWithPvalue]:
        """Each endogenous term's test of the outside instruments alone, given the controls and their lags."""
        problem, powers = self._problem, self._settings.instrument_lags
        if not (problem.endogenous and self._n_lags and powers):
            return {}
        own = self._lagged_controls(powers)
        controls, basis = filtered_basis(self._point, own), self._joined(own, 0)
        stages = TwoStages(self._endogenous[:, self._n_lags :], controls, basis, self._variance)
        if not stages.has_enough_instruments:  # which the fit has warned of
            return {}
        return dict(zip(self.names[self._n_lags :], stages.conditional_f(), strict=True))

    def _resting_on_lags(self) -> str | None:
        overall = dict(zip(self.names, self._strengths, strict=True))
        resting = {
            name: test
            for name, test in self._without_lags.items()
            if _is_weak(test) and overall[name].statistic >= _STRONG_F
        }
        if not resting:
            return None
        return (
            f"The outside instruments are weak on their own, with a first-stage F of {_listed(resting)}. So "
            "only the spatial lags of the controls and instruments identify the fit, which holds only if "
            "those lags do not belong in the equation."
        )

    def _disagreeing(self) -> str | None:
        test = self.tests["overidentification"]
        if not test.pvalue < NOTE_LEVEL:
            return None
        degrees = f"{counted(int(test.df), 'degree')} of freedom"
        found = f"{self.titles['overidentification']} is {test.statistic:,.1f} on {degrees} ({shown(test)})"
        if self._variance.is_equal:
            variance = MomentVariance(self._point, replace(self._settings, cov="robust"))
            robust = self._stages.overidentification(self._point.errors, variance)
            if robust.pvalue > NOTE_LEVEL:
                return (
                    f"The instruments may disagree: {found}. But that test assumes independent errors of one "
                    f"variance. With robust ones, Hansen's J is {robust.statistic:,.1f} ({shown(robust)})."
                )
        advised = ' They agree once the lags of the controls join it: try model="sdm".' * self._suits_durbin()
        return (
            f"The instruments disagree: {found}. If one of them belongs in the equation or moves with the "
            f"errors, the estimates are biased.{advised}"
        )

    def _suits_durbin(self) -> bool:
        """Return whether a lag model's instruments pass their test, once WX is among the regressors."""
        problem, powers = self._problem, self._settings.instrument_lags
        if not (self._n_lags and powers) or problem.model.lags_regressors or problem.lags_of_errors:
            return False
        controls = filtered_basis(self._point, self._lagged_controls(1))
        basis = self._joined(self._lagged_controls(powers + 1), powers)
        stages = TwoStages(self._endogenous, controls, basis, self._variance)
        return (
            stages.has_enough_instruments
            and stages.overidentification(self._point.errors).pvalue > NOTE_LEVEL
        )


def _is_weak(test: TestWithPvalue) -> bool:
    return test.statistic < _STRONG_F


def _is_diluted(overall: TestWithPvalue, alone: TestWithPvalue) -> bool:
    """Return whether a strong F fell by being spread over more instruments, and not by conditioning on Wy."""
    return not _is_weak(alone) and overall.statistic * overall.df > alone.statistic * alone.df / 2


def _listed(tests: dict[str, TestWithPvalue]) -> str:
    """Return the smallest statistics with their names, as in "0.52 for d and 3.1 for W_y"."""
    ranked = sorted(tests.items(), key=lambda item: item[1].statistic)
    parts = [f"{test.statistic:.3g} for {name}" for name, test in ranked[:_MOST_NAMED]]
    parts += [f"small for {counted(len(ranked) - _MOST_NAMED, 'other')}"] * (len(ranked) > _MOST_NAMED)
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
