"""The figures of docs/training.md and docs/extending.md. All but `optimisers` use simulated data.

python scripts/studies/training.py optimisers [FOLDER]    # FOLDER holds house/ and twitch_ENGB/
python scripts/studies/training.py held_out|neural|neural_lattice|inward_outward [DRAWS]
"""

import json
import math
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import sarscore
from sarscore.models import SAR, SDM, SEM, SpatialModel
from sarscore.results.result import fitted_of
from sarscore.simulation import draw_errors, draw_sample, run_study
from sarscore.training import MLP, train

REFERENCE = Path(__file__).resolve().parents[2] / "tests" / "reference.json"
Row = dict[str, Any]


def lbfgs(model: SpatialModel, data: tuple) -> SpatialModel:
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        loss = model(*data) / len(data[0])
        loss.backward()
        return loss

    optimiser.step(closure)
    return model


def adam(model: SpatialModel, data: tuple) -> SpatialModel:
    optimiser = torch.optim.Adam(model.parameters(), lr=0.01)
    for _ in range(2000):
        optimiser.zero_grad()
        (model(*data) / len(data[0])).backward()
        optimiser.step()
    return model


def optimisers(folder: str = ".") -> Iterator[Row]:
    """The largest error against `qsm`: relative, or absolute for a value below 1.

    `initialize` starts at the minimum, so each loop is run again with every raw parameter moved by −0.5.
    """
    for name, entry in json.loads(REFERENCE.read_text()).items():
        if Path(folder, name).is_dir():
            table = Path(folder, name, "nodes.csv")
            weights = sarscore.read_weights(Path(folder, name, "edges.csv"), directed=entry["directed"])
        elif name in ("columbus", "boston", "elect80"):
            table, weights, *_ = sarscore.load_example(name)
        else:
            continue
        for kind in (SAR, SEM, SDM):
            fit = sarscore.fit(entry["formula"], table, weights, id=entry["id"], model=kind, estimator="qsm")
            row, dataset = (
                {"data": name, "model": kind.__name__, "interior": fit.converged},
                fitted_of(fit).dataset,
            )
            data = dataset.y, dataset.X, dataset.weights[0]
            for loop in (lbfgs, adam) if fit.converged else ():
                for label, step in ((loop.__name__, 0.0), (f"{loop.__name__}, moved", -0.5)):
                    model = kind(dataset.X.shape[1]).initialize(*data)
                    for parameter in model.parameters():
                        parameter.data += step
                    errors = (loop(model, data).estimates().numpy() - fit.params) / fit.params.abs().clip(1)
                    row[label] = float(f"{errors.abs().max():.2g}")
            yield row


def held_out(draws: int = 100) -> Iterator[Row]:
    """λ = 0.6 on 1,200 units with 30% held out, by the forward pass and by dropping them."""
    estimates = []
    for seed in range(draws):
        y, X, weights, _ = draw_sample(1200, lam=0.6, beta=(0, 1), seed=seed)
        y[torch.from_numpy(np.random.default_rng(seed).random(1200) < 0.3)] = torch.nan
        dropped = sarscore.fit("y ~ x", pd.DataFrame({"y": y, "x": X[:, 1]}), weights, cov=None)
        estimates.append((lbfgs(SAR(2), (y, X, weights)).lam.item(), dropped.params["lambda"]))
    for method, values in zip(("held out", "dropped"), np.transpose(estimates), strict=True):
        yield {"method": method, "mean": values.mean(), "its error": values.std(ddof=1) / math.sqrt(draws)}


def neural(draws: int = 300, network: str = "bernoulli", regressors: str = "independent") -> Iterator[Row]:
    """λ = 0.5 on 500 units, with the mean 2 sin(2x₁) + x₂² and one hidden layer of 16."""
    rows = []
    for seed in range(draws):
        _, X, weights, _ = draw_sample(500, network=network, regressors=regressors, beta=(0, 0, 0), seed=seed)
        mean = 2 * torch.sin(2 * X[:, 1]) + X[:, 2] ** 2
        y = SAR(1, 0.5, [1]).simulate(mean, weights, draw_errors("normal", 500, seed=seed))
        model = SAR(3, mean=MLP(3, [16], seed=seed))
        train(model, y, X, weights, epochs=150, lr=0.05, seed=seed)
        result = sarscore.fit_arrays(y, X, weights, model=model)
        rows.append((result.params["lambda"] - 0.5, result.std_errors["lambda"], bool(result.warnings)))
    misses, errors, warned = np.transpose(rows)
    yield {
        "network": network,
        "bias": misses.mean(),
        "sd": misses.std(ddof=1),
        "mean se": np.nanmean(errors),
        "coverage": 100 * (np.abs(misses) < 1.96 * errors).mean(),
        "warned": 100 * warned.mean(),
    }


def neural_lattice(draws: int = 100) -> Iterator[Row]:
    """As `neural`, with regressors that resemble their neighbours', so the mean can imitate the lag."""
    return neural(draws, "lattice", "network")


def inward_outward(draws: int = 1000) -> Iterator[Row]:
    """2,000 units with receptivity 0.4 exp(0.2x) and constant influence, so its test's size shows too."""
    spatial = {"gamma_Intercept": math.log(0.4), "inward_x1": 0.2, "outward_x1": 0.0}
    study = run_study(2000, model="inward_outward", spatial=spatial, replications=draws)
    yield from study.summary()[["parameter", "bias", "sd", "mean_se", "coverage", "failed"]].to_dict(
        "records"
    )


if __name__ == "__main__":
    studies = {each.__name__: each for each in (optimisers, held_out, neural, neural_lattice, inward_outward)}
    if len(sys.argv) not in (2, 3) or sys.argv[1] not in studies:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", sarscore.SarscoreWarning)
    for row in studies[sys.argv[1]](*(int(text) if text.isdigit() else text for text in sys.argv[2:])):
        print(
            {name: round(float(x), 4) if isinstance(x, np.floating) else x for name, x in row.items()},
            flush=True,
        )
