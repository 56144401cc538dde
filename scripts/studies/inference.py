"""Check by simulation that 95% intervals cover, and that the tests have their size.

    python scripts/studies/inference.py estimators models groups specification impacts extremes weak panels
    python scripts/studies/inference.py boston elect80 --draws 300
    python scripts/studies/inference.py large --draws 400

Every draw has a new network, regressor and errors, except in the studies named for a data set, which
keep its own and flip the residuals' signs. With 1,000 draws a coverage has a Monte Carlo error of 0.7
points. Rows go to stderr as they end.
"""

import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import sarscore
from sarscore.models import SAR
from sarscore.results.result import fitted_of
from sarscore.simulation import Sample, draw_errors, draw_network, draw_sample

sys.path.append(str(Path(__file__).resolve().parents[1]))
from common.real_data import REAL, REAL_FOLDER, real_weights
from common.studies import Row, run_studies, seeds

ESTIMATORS = ["improved", "qsm", "qmle", "2sls", "best_2sls", "gmm", "lse", "one_step", "robust", "ols"]
REAL_FITS = [
    ("sar", "improved", "sandwich", False),
    *(("sar", estimator, "robust", False) for estimator in ("improved", "qmle")),
    *((model, "robust", "robust", False) for model in ("sar", "sdm", "sem", "sac")),
    ("sdm", "robust", "robust", True),
]


def fit(sample: Sample, **options: Any) -> sarscore.Result:
    return sarscore.fit_arrays(sample.y, sample.X, sample.weights, **options)


def coverage(results: list[pd.DataFrame], truth: pd.Series) -> Row:
    """A fit without standard errors counts as a miss."""
    truth = truth[results[0].index]
    covered = [(frame.estimate - truth).abs() <= 1.959964 * frame.std_error for frame in results]
    shares = 100 * pd.DataFrame(covered).mean()
    return {**shares, "no errors": sum(frame.std_error.isna().any() for frame in results)}


def table(result: sarscore.Result) -> pd.DataFrame:
    return pd.concat([result.params, result.std_errors], axis=1)


def estimators(draws: int) -> Iterator[Row]:
    """Coverage (%) at n = 2,000 and λ = 0.3; λ = 0 for ols."""
    for errors in ("normal", "skewed"):
        results: dict[str, list[pd.DataFrame]] = {name: [] for name in ESTIMATORS}
        for seed in seeds(draws, errors):
            plain, spatial = (draw_sample(2000, errors=errors, lam=lam, seed=seed) for lam in (0.0, 0.3))
            samples = dict.fromkeys(ESTIMATORS, spatial) | {"ols": plain}
            for name, sample in samples.items():
                results[name].append(table(fit(sample, estimator=name)))
        for name, sample in samples.items():
            yield {"errors": errors, "estimator": name, **coverage(results[name], sample.truth)}


def models(draws: int) -> Iterator[Row]:
    """Coverage (%) of each model's default fit at n = 5,000, with skewed errors."""
    for name in ("sar", "sdm", "sem", "sdem", "sac", "slx", "mess", "influence"):
        results = []
        spatial = {"gamma_Intercept": -0.5, "gamma_x1": 0.8} if name == "influence" else None
        for seed in seeds(draws, name):
            sample = draw_sample(5000, model=name, errors="skewed", spatial=spatial, seed=seed)
            covariates = pd.DataFrame({"x1": sample.X[:, 1]}) if spatial else None
            results.append(table(fit(sample, model=name, covariates=covariates)))
        yield {"model": name, **coverage(results, sample.truth)}
    yield {"model": "sar, two matrices", **_two_matrices(draws)}
    for effects in ("unit", "twoway"):
        yield {"model": f"sar panel, {effects}", **_panel(draws, effects)}


def _two_matrices(draws: int) -> Row:
    model, results = SAR(2, [0.3, 0.2], [2, 1]), []
    for seed in seeds(draws, "two matrices"):
        sample = draw_sample(5000, seed=seed)
        weights = [sample.weights, draw_network("bernoulli", 5000, seed=draws + seed)]
        y = model.simulate(sample.X, weights, draw_errors("skewed", 5000, seed=seed))
        results.append(table(sarscore.fit_arrays(y, sample.X, weights)))
    return coverage(results, pd.Series(model.estimates(), results[0].index))


def _panel(draws: int, effects: str) -> Row:
    units, periods, results = 1000, 5, []
    weights = sarscore.Weights(draw_network("lattice", units).to_scipy(), ids=range(units))
    for seed in seeds(draws, effects):
        rng, frames = np.random.default_rng(seed), []
        own = rng.normal(size=units)
        for period in range(periods):
            x = own + rng.normal(size=units)
            shocks = draw_errors("skewed", units, seed=seed * periods + period).numpy()
            y = SAR(1, 0.3, [1]).simulate(x, weights, 2 * own + period * (effects == "twoway") + shocks)
            frames.append(pd.DataFrame({"unit": range(units), "period": period, "y": y, "x1": x}))
        data = pd.concat(frames, ignore_index=True)
        results.append(
            table(sarscore.fit("y ~ x1", data, weights, id="unit", time="period", effects=effects))
        )
    return coverage(results, pd.Series({"lambda": 0.3, "x1": 1.0, "sigma2": 1.0}))


def groups(draws: int) -> Iterator[Row]:
    """λ = 0.4 in about 600 complete groups, with an error variance of a tenth of the group's size."""
    fits = ({"estimator": "robust"}, {"estimator": "2sls", "cov": "robust"}, {"estimator": "qmle"})
    # The spread of 2SLS is inversely proportional to the slope, so the comparison depends on it.
    for slope, options in itertools.product((0.5, 1.0), fits):
        results = []
        for seed in seeds(draws, options["estimator"]):
            sample = draw_sample(
                5100, network="groups", errors="unequal", lam=0.4, beta=(2, slope), seed=seed
            )
            # The mean variance differs from draw to draw, so it has no one true value.
            results.append(table(fit(sample, **options)).drop("sigma2"))
        lam = pd.Series([frame.estimate["lambda"] for frame in results])
        row = {"slope": slope, "estimator": options["estimator"], "mean": lam.mean(), "sd": lam.std()}
        yield row | coverage(results, sample.truth)


def specification(draws: int) -> Iterator[Row]:
    """Rejections (%) at the 5% level when the model is right, at n = 2,000."""
    designs = [("bernoulli", "normal", (2, 1)), ("lattice", "skewed", (2, 1)), ("bernoulli", "normal", (2,))]
    for network, errors, beta in designs:
        for lam in (0.0, 0.3, 0.7):
            pvalues = [
                fit(
                    draw_sample(2000, network=network, errors=errors, lam=lam, beta=beta, seed=seed), cov=None
                )
                .diagnostics()
                .pvalue
                for seed in seeds(draws, network)
            ]
            rejected = 100 * (pd.DataFrame(pvalues) < 0.05).mean()
            yield {"network": network, "errors": errors, "slopes": len(beta) - 1, "lambda": lam, **rejected}


def impacts(draws: int) -> Iterator[Row]:
    """Impacts' mean standard error over their simulated spread, on one network of 3,000 units."""
    weights, kinds = draw_network("bernoulli", 3000), ["direct", "indirect", "total"]
    for name in ("sar", "sdm", "sac"):
        rows = [
            fit(draw_sample(3000, network=weights, model=name, lam=0.5, seed=seed), model=name, seed=seed)
            .impacts()
            .loc["x1"]
            for seed in seeds(draws, name)
        ]
        frame = pd.DataFrame(rows)
        yield {"model": name, **{kind: frame[f"{kind}_se"].mean() / frame[kind].std() for kind in kinds}}


def extremes(draws: int) -> Iterator[Row]:
    """Coverage (%) of "improved" at n = 5,000, at extreme λ and with few regressors."""
    for lam in (-0.8, 0.0, 0.98):
        for columns in (2, 1, 0):
            model, results = SAR(columns, lam, [2, 1][:columns]), []
            for seed in seeds(draws, f"lambda {lam}"):
                sample = draw_sample(5000, lam=0.0, seed=seed)
                X = sample.X[:, :columns]
                y = model.simulate(X, sample.weights, draw_errors("normal", 5000, seed=seed))
                results.append(table(sarscore.fit_arrays(y, X, sample.weights, estimator="improved")))
            truth = pd.Series(model.estimates(), results[0].index)
            yield {"true lambda": lam, "columns of X": columns, **coverage(results, truth)}


def large(draws: int) -> Iterator[Row]:
    """Coverage (%) at n = 100,000, where a fit may take two probes and a map takes the Chebyshev series."""
    for network, errors, lam, estimator in (
        ("bernoulli", "normal", 0.3, "improved"),
        ("power_law", "normal", 0.3, "improved"),
        ("bernoulli", "skewed", 0.3, "improved"),
        ("lattice", "normal", 0.9, "qmle"),
    ):
        results, probes = [], []
        for seed in seeds(draws, network):
            sample = draw_sample(100_000, network=network, errors=errors, lam=lam, seed=seed)
            result = fit(sample, estimator=estimator, seed=seed)
            results.append(table(result))
            probes.append(fitted_of(result).record.statistics["probes"])
        design = {"network": network, "errors": errors, "true lambda": lam, "estimator": estimator}
        yield {**design, **coverage(results, sample.truth), "median probes": np.median(probes)}


def weak(draws: int) -> Iterator[Row]:
    """Shares (%) of default fits, with inverse distances among uniform points and on the paper's networks."""
    designs = [("inverse distance", 66), ("inverse distance", 200), ("bernoulli", 500), ("sbm", 500)]
    for (network, n), lam in itertools.product(designs, (0.3, 0.7)):
        rows = []
        for seed in seeds(draws, network):
            weights = _inverse_distances(n, seed) if network == "inverse distance" else network
            sample = draw_sample(n, network=weights, lam=lam, seed=seed)
            result = fit(sample, traces="probes" if n == 500 else "exact")
            covers = abs(result.params["lambda"] - lam) <= 1.959964 * result.std_errors["lambda"]
            named = any("qmle" in note for note in result.notes)
            rows.append(
                {
                    "covers": covers,
                    "covers or names qmle": covers or named,
                    "weak": any("is weak" in note for note in result.notes),
                    "names qmle": named,
                    "is the qmle": fitted_of(result).record.estimator == "qmle",
                }
            )
        yield {"network": network, "n": n, "lambda": lam, **100 * pd.DataFrame(rows).mean()}


def _inverse_distances(n: int, seed: int) -> sarscore.Weights:
    points = np.random.default_rng([seed, n]).random((n, 2))
    return sarscore.Weights.distance_band(points, 2, power=1, lonlat=False)


def panels(draws: int) -> Iterator[Row]:
    """Coverage (%) on a lattice of 196 units in 5 periods, where x and the errors are random walks."""
    units, periods = 196, 5
    weights = sarscore.Weights(draw_network("lattice", units).to_scipy(), ids=range(units))
    inverse = np.linalg.inv(np.eye(units) - 0.4 * weights.to_scipy().toarray())
    unit, period = np.divmod(np.arange(units * periods), periods)
    fits = [("sar", "improved", "sandwich"), ("sar", "improved", "robust"), ("sar", "robust", "robust")]
    for model, estimator, cov in [*fits, ("sem", "robust", "robust")]:
        results, options = [], {"model": model, "estimator": estimator, "cov": cov}
        for seed in seeds(draws, estimator):
            rng = np.random.default_rng(seed)
            x, shocks = rng.normal(size=(2, units, periods)).cumsum(2) * rng.uniform(0.3, 1.5, (units, 1))
            y = inverse @ (x + shocks) if model == "sar" else x + inverse @ shocks
            data = pd.DataFrame({"unit": unit, "period": period, "y": y.ravel(), "x": x.ravel()})
            result = sarscore.fit(
                "y ~ x", data, weights, id="unit", time="period", effects="twoway", **options
            )
            results.append(table(result).drop("sigma2"))
        yield options | coverage(results, pd.Series({"lambda": 0.4, "rho": 0.4, "x": 1.0}))


def _real_data(name: str) -> tuple[str, pd.DataFrame, sarscore.Weights, str]:
    if name in ("boston", "elect80"):
        example = sarscore.load_example(name)
        return example.formula, example.table, example.weights, example.id
    return (
        REAL[name][0],
        sarscore.read_table(REAL_FOLDER / name / "nodes.csv"),
        real_weights(name),
        REAL[name][1],
    )


def real_residuals(name: str) -> Callable[[int], Iterator[Row]]:
    def study(draws: int) -> Iterator[Row]:
        """Coverage (%) on a real W and X, with the fit of `robust` as the truth."""
        formula, data, weights, id = _real_data(name)
        for model, estimator, cov, leverage in REAL_FITS:
            options = {"model": model, "estimator": estimator, "cov": cov, "leverage": leverage}
            truth = sarscore.fit(formula, data, weights, id=id, model=model, estimator="robust", cov=None)
            dataset, point = fitted_of(truth).dataset, fitted_of(truth).point()
            residuals, results, warned = point.errors * point.sigma2**0.5, [], 0
            for seed in seeds(draws, f"{model}, {estimator}"):
                flips = torch.from_numpy(np.random.default_rng(seed).integers(0, 2, (point.n, 1)))
                y = dataset.y - point.filter.solve(2 * flips * residuals)[:, 0]
                result = sarscore.fit_arrays(y, dataset.X, dataset.weights[0], seed=seed, **options)
                results.append(table(result).set_axis(truth.params.index))
                warned += any("bias this estimator" in text for text in result.warnings)
            shares, first = pd.Series(coverage(results, truth.params)), truth.params.index[0]
            estimates = pd.Series([frame.estimate[first] for frame in results])
            yield {
                "data": name,
                **options,
                **shares.iloc[: point.d],
                "worst beta": shares.iloc[point.d : point.d + point.p].min(),
                "bias / sd": (estimates.mean() - truth.params[first]) / estimates.std(),
                "bias warning": 100 * warned / draws,
                "no errors": shares["no errors"],
            }

    return study


STUDIES: dict[str, Callable[[int], Iterator[Row]]] = {
    study.__name__: study
    for study in (estimators, models, groups, specification, impacts, extremes, large, weak, panels)
} | {name: real_residuals(name) for name in ("boston", "elect80", "house", "twitch_ENGB")}


if __name__ == "__main__":
    run_studies(STUDIES, __doc__)
