"""Check by simulation what hubs do to each estimator, and whether a summary says so.

    python scripts/studies/hubs.py precision --draws 300     # needs the real networks
    python scripts/studies/hubs.py shocks --draws 300
    python scripts/studies/hubs.py probes --draws 40         # these are seeds of the probes

Every outcome is simulated, with X = [1, x], β = (2, 1) and normal errors. Rows go to stderr as they end.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

import sarscore
from sarscore.results.result import fitted_of
from sarscore.simulation import draw_sample

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common.designs import spread
from common.real_data import NETWORKS, real_weights
from common.studies import Row, run_studies, seeds

LAMBDA = 0.3
ESTIMATORS = "improved preconditioned qsm qmle 2sls best_2sls gmm lse one_step robust".split()  # noqa: SIM905
FITS = [{"estimator": name} for name in ESTIMATORS]
FITS += [{"estimator": name, "cov": "robust"} for name in ("improved", "preconditioned")]


def says(result: sarscore.Result, words: str) -> bool:
    return any(words in text for text in result.notes + result.warnings)


def precision(draws: int) -> Iterator[Row]:
    """On a real W: the error of λ over the QMLE's, coverage (%), and the share (%) of fits with each note."""
    for name in NETWORKS:
        weights = real_weights(name)
        for lam in (0.3, 0.7):
            rows = []
            for seed in seeds(draws, f"{name}, {lam}"):
                y, X, _, truth = draw_sample(weights.n, network=weights, lam=lam, seed=seed)
                likelihood = sarscore.fit_arrays(y, X, weights, estimator="qmle", cov=None).params["lambda"]
                for estimator in ("improved", "preconditioned"):
                    result = sarscore.fit_arrays(y, X, weights, estimator=estimator, seed=seed)
                    errors = result.params - truth.to_numpy()
                    covers = 100 * (errors.abs() <= 1.959964 * result.std_errors).to_numpy()
                    rows.append(
                        {
                            "estimator": estimator,
                            "squared": errors["lambda"] ** 2,
                            "of the QMLE": (likelihood - lam) ** 2,
                            **dict(zip(("lambda", "intercept", "slope"), covers, strict=False)),
                            "names preconditioned": 100 * says(result, '"preconditioned"'),
                            "followers": 100 * says(result, "The followers of"),
                            "Moran": 100 * says(result, "Moran"),
                            "disagree": 100 * says(result, "disagree"),
                        }
                    )
            for estimator, means in pd.DataFrame(rows).groupby("estimator").mean().iterrows():
                ratio = (means.pop("squared") / means.pop("of the QMLE")) ** 0.5
                yield {"network": name, "truth": lam, "estimator": estimator, "error": ratio, **means}


def three_hubs(seed: int, shock: float, n: int = 6000) -> tuple[np.ndarray, np.ndarray, sarscore.Weights]:
    """Each unit names two others at random and one of three hubs, whose followers get 1, −1 or 0 shocks."""
    rng, units = np.random.default_rng(seed), np.arange(n)
    hubs = rng.integers(0, 3, n)
    named = np.concatenate([rng.integers(0, n, 2 * n), hubs])
    links = sp.csr_array((np.ones(3 * n), (np.tile(units, 3), named)), (n, n))
    links.setdiag(0)
    weights, X = sarscore.Weights(links > 0), np.column_stack([np.ones(n), rng.normal(size=n)])
    errors = rng.normal(size=n) + shock * np.array([1, -1, 0])[hubs]
    return spread(weights, LAMBDA, X @ [2, 1] + errors), X, weights


def _with_advice(y: np.ndarray, X: np.ndarray, weights: sarscore.Weights, **options: Any) -> Row:
    try:
        result = sarscore.fit_arrays(y, X, weights, **options)
    except sarscore.SarscoreError:  # a pilot that is not a stable model
        return {"followers": False, "Moran": False, "curvature": False, "no errors": True, "within 3": False}
    row = {"followers": says(result, "The followers of"), "Moran": says(result, "Moran")}
    row |= {"curvature": says(result, "curvature"), "no errors": not result.converged}
    if row["followers"]:
        options |= (
            {"estimator": "preconditioned"} if says(result, 'and use estimator="preconditioned"') else {}
        )
        result = sarscore.fit_arrays(y, np.column_stack([X, result.hub_dummies()]), weights, **options)
    return row | {"within 3": abs(result.params["lambda"] - LAMBDA) < 3 * result.std_errors["lambda"]}


def shocks(draws: int) -> Iterator[Row]:
    """Shares (%) of fits with each note, and within three standard errors of λ after any advice on hubs."""
    for shock in (1.0, 0.0):
        found: list[list[Row]] = [[] for _ in FITS]
        for seed in seeds(draws, f"shock {shock}"):
            sample = three_hubs(seed, shock)
            for rows, options in zip(found, FITS, strict=True):
                rows.append(_with_advice(*sample, seed=seed, **options))
        for rows, options in zip(found, FITS, strict=True):
            yield {"shock": shock, **options, **100 * pd.DataFrame(rows).mean()}


def probes(draws: int) -> Iterator[Row]:
    """The error (%) of λ's standard error against exact traces, over seeds, and what the summary states."""
    for name in NETWORKS[:2]:
        weights = real_weights(name)
        y, X, *_ = draw_sample(weights.n, network=weights, lam=0.5)
        for estimator in ("improved", "preconditioned", "qmle"):
            for cov in ("sandwich", "robust"):
                options: dict[str, Any] = {"estimator": estimator, "cov": cov}
                exact = sarscore.fit_arrays(y, X, weights, traces="exact", **options).std_errors["lambda"]
                results = [sarscore.fit_arrays(y, X, weights, seed=seed, **options) for seed in range(draws)]
                errors = np.array([100 * (each.std_errors["lambda"] / exact - 1) for each in results])
                stated = pd.DataFrame([fitted_of(each).record.statistics for each in results])
                yield {
                    "network": name,
                    **options,
                    "mean": errors.mean(),
                    "rms": np.sqrt(np.mean(errors**2)),
                    "stated": 100 * stated["se_mc_error"].mean(),
                    "probes": stated["probes"].median(),
                }


if __name__ == "__main__":
    run_studies({study.__name__: study for study in (precision, shocks, probes)}, __doc__)
