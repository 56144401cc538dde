"""What a record holds of a fit's instruments: their names at once, and their tests once a table is made."""

from dataclasses import replace
from typing import Any

from sarscore.estimators.notes.instruments import FirstStage, instrumented_names
from sarscore.estimators.solution import Solution
from sarscore.problem.problem import Problem
from sarscore.storage.record import Record


def instrument_tables(problem: Problem, solution: Solution) -> dict[str, Any]:
    """Return a record's table that names what is instrumented, and by what; empty if nothing is."""
    if not (names := instrumented_names(problem, solution.name)):
        return {}
    lags = int(solution.settings.instrument_lags) if problem.lags_of_y else 0
    given = problem.instruments
    outside = [] if given is None else given.names[: given.n_given if lags else None]
    return {"instruments": {"endogenous": names, "outside": outside, "lags": lags}}


def with_first_stage(record: Record, first_stage: FirstStage) -> Record:
    """Return the record with the tests of its instruments, and the notes on them."""
    tests = {
        name: {
            "title": first_stage.titles[name],
            "statistic": test.statistic,
            "df": test.df,
            "pvalue": test.pvalue,
        }
        for name, test in first_stage.tests.items()
    }
    table = record.tables["instruments"] | {"first_stage": first_stage.rows(), "tests": tests}
    return replace(
        record, tables=record.tables | {"instruments": table}, notes=record.notes + first_stage.notes()
    )
