"""The workflow of the paper's case study, on a SIMULATED survey.

The real survey (Paluck, Shepherd and Aronow 2016) is not available here. This one has its shape: 56 schools,
half of them treated, about 14,700 usable students, up to ten nominations each, and 13 items scored 0 to 5.
Every value is invented, so the table says nothing about real schools. `analyse` is the part to copy.

    python scripts/studies/case_study.py [--format latex] [--save survey.csv]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import sarscore

FRIENDS = [f"friend_{rank}" for rank in range(1, 11)]
POSITIVE_ITEMS = [f"q{number}" for number in range(1, 9)]
NEGATIVE_ITEMS = [f"q{number}" for number in range(9, 14)]
TOP_SCORE = 5
FORMULA = (
    "climate ~ treated + boy + grade + white + black + hispanic + asian_american + south_asian"
    " + both_parents + returning + disciplined"
)
ESTIMATORS = {"QMLE": "qmle", "Score matching": "qsm", "Improved": "improved"}

RACES = {
    "white": 0.55,
    "black": 0.1,
    "hispanic": 0.2,
    "asian_american": 0.06,
    "south_asian": 0.02,
    "other": 0.07,
}
TRUE_LAMBDA = 0.2
TRUE_EFFECTS = {"treated": -0.08, "grade": -0.14, "both_parents": 0.05, "disciplined": -0.02}


def analyse(survey: pd.DataFrame) -> dict[str, sarscore.Result]:
    """From a row a student to the three fits."""
    weights = sarscore.Weights.from_nominations(survey, FRIENDS, id="student")
    # After reversal a high score means a friendlier school on every item. One blank item blanks the mean.
    items = pd.concat([survey[POSITIVE_ITEMS], TOP_SCORE - survey[NEGATIVE_ITEMS]], axis=1)
    table = survey.assign(climate=items.mean(axis=1, skipna=False))
    # Incomplete and unconnected students leave the table and W together, and W's rows are normalised again.
    rules = {"id": "student", "missing": "drop", "isolates": "drop"}
    return {
        title: sarscore.fit(FORMULA, table, weights, estimator=estimator, **rules)
        for title, estimator in ESTIMATORS.items()
    }


def simulate_survey(schools: int = 56, seed: int = 0) -> pd.DataFrame:
    """A row a student: school, traits, nominations and items, with some answers blank."""
    rng = np.random.default_rng(seed)
    survey = _students(rng, schools)
    survey[FRIENDS] = _nominations(rng, survey)
    weights = sarscore.Weights.from_nominations(survey, FRIENDS, id="student")
    model = sarscore.models.SAR(1 + len(TRUE_EFFECTS), lam=TRUE_LAMBDA, beta=[3.0, *TRUE_EFFECTS.values()])
    X = np.column_stack([np.ones(len(survey)), survey[list(TRUE_EFFECTS)]])
    climate = model.simulate(torch.tensor(X), weights, torch.tensor(rng.normal(0, 0.8, len(survey)))).numpy()
    for item in POSITIVE_ITEMS + NEGATIVE_ITEMS:
        score = np.clip(np.round(climate + rng.normal(0, 0.6, len(survey))), 0, TOP_SCORE)
        survey[item] = TOP_SCORE - score if item in NEGATIVE_ITEMS else score
    for column in [*POSITIVE_ITEMS, *NEGATIVE_ITEMS, "both_parents", "returning"]:
        survey[column] = survey[column].mask(rng.random(len(survey)) < 0.004)
    return survey


def _students(rng: np.random.Generator, schools: int) -> pd.DataFrame:
    sizes = rng.multinomial(285 * schools, rng.dirichlet(np.full(schools, 12)))
    school = np.repeat(np.arange(schools), sizes)
    n, race = len(school), rng.choice(list(RACES), len(school), p=list(RACES.values()))
    traits = {
        "student": 100_001 + np.arange(n),
        "school": school + 1,
        "treated": rng.permutation(np.arange(schools) % 2)[school],
        "boy": rng.binomial(1, 0.5, n),
        "grade": rng.integers(5, 9, n),
        **{name: (race == name).astype(int) for name in RACES if name != "other"},
        "both_parents": rng.binomial(1, 0.72, n),
        "returning": rng.binomial(1, 0.7, n),
        "disciplined": rng.negative_binomial(0.15, 0.18, n),
    }
    return pd.DataFrame(traits)


def _nominations(rng: np.random.Generator, students: pd.DataFrame) -> pd.DataFrame:
    """Students name schoolmates, mostly of their own grade and gender, and some more than others."""
    parts = []
    for _, school in students.groupby("school"):
        size, (grade, boy) = len(school), school[["grade", "boy"]].to_numpy().T
        liking = 4.0 * (grade[:, None] == grade) + 2.0 * (boy[:, None] == boy) + rng.normal(0, 0.5, size)
        liking += rng.gumbel(size=(size, size))
        np.fill_diagonal(liking, -np.inf)
        named = school["student"].to_numpy()[np.argsort(-liking)[:, : len(FRIENDS)]]
        counts = rng.binomial(len(FRIENDS), 0.75, size) * (rng.random(size) > 0.02)
        ranked = pd.DataFrame(named, school.index, FRIENDS, dtype="Int64")
        parts.append(ranked.mask(np.arange(len(FRIENDS)) >= counts[:, None]))
    return pd.concat(parts)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--format", default="text", choices=["text", "markdown", "latex"])
    parser.add_argument("--save", type=Path, help="also write the simulated survey to this CSV file")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sarscore.SarscoreWarning)  # the table's notes repeat them
        survey = simulate_survey(seed=args.seed)
        fits = analyse(survey)
    if args.save:
        survey.to_csv(args.save, index=False)
    print(
        f"A simulated survey, not real data: {len(survey):,} students in {survey['school'].nunique()} "
        f"schools, of whom {fits['QMLE'].nobs:,} are complete and connected.\n"
    )
    table = sarscore.compare(fits)
    print({"text": table.to_text, "markdown": table.to_markdown, "latex": table.to_latex}[args.format]())


if __name__ == "__main__":
    main()
