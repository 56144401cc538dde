"""Predict held-out nodes of a real network: least squares, SAR, a neural mean and small graph networks.

    python scripts/training/predict_nodes.py                        # the bundled elect80 counties
    python scripts/training/predict_nodes.py path/to/twitch_ENGB    # nodes.csv and edges.csv

Each split hides 30% of the labels. The networks stop early on a fifth of the rest. Nothing is tuned.
"""

import copy
import sys
from pathlib import Path

import pandas as pd
import torch
from formulaic import model_matrix
from torch import Tensor, nn

import sarscore
from sarscore.models import SAR, SDM
from sarscore.training import MLP, train

WIDTH, PATIENCE = 32, 30


def read(source: str) -> tuple[Tensor, Tensor, sarscore.Weights]:
    if not (folder := Path(source)).is_dir():
        table, weights, formula, _ = sarscore.load_example(source)
    else:
        table = sarscore.read_table(folder / "nodes.csv").astype({"mature": float, "partner": float})
        weights = sarscore.read_weights(folder / "edges.csv", directed=False, ids=table["new_id"])
        formula = "np.log1p(views) ~ log(days) + mature + partner"
    y, X = (torch.tensor(side.to_numpy(float)) for side in model_matrix(formula, table))
    return y[:, 0], X, weights


class GraphNetwork(nn.Module):
    """Two layers that each join a node's state to the mean of its neighbours'."""

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.layers = nn.ModuleList([nn.Linear(2 * n_features, WIDTH), nn.Linear(2 * WIDTH, WIDTH)])
        self.output = nn.Linear(WIDTH, 1)

    def forward(self, state: Tensor, weights: sarscore.Weights) -> Tensor:
        for layer in self.layers:
            state = nn.functional.silu(layer(torch.cat([state, weights @ state], 1)))
        return self.output(state)[:, 0]


def graph_network(y: Tensor, X: Tensor, weights: sarscore.Weights, sees_labels: bool, epochs: int) -> Tensor:
    """With `sees_labels`, each step is shown most of the labels, and is scored on the others."""
    known = ~y.isnan()
    centre, spread = y[known].mean(), y[known].std()
    target = ((y - centre) / spread).nan_to_num().float()
    features = ((X - X.mean(0)) / X.std(0))[:, 1:].float()
    validation = known & (torch.rand(len(y)) < 0.2)
    training = known & ~validation
    network = GraphNetwork(features.shape[1] + 2)
    optimiser = torch.optim.Adam(network.parameters(), lr=0.01)

    def predict(shown: Tensor) -> Tensor:
        shown = shown & sees_labels
        return network(torch.column_stack([features, target * shown, shown]), weights)

    least, best_epoch, best = torch.inf, 0, network.state_dict()
    for epoch in range(epochs):
        scored = training & (torch.rand(len(y)) < (0.3 if sees_labels else 1))
        optimiser.zero_grad()
        (predict(training & ~scored) - target)[scored].square().mean().backward()
        optimiser.step()
        with torch.no_grad():
            error = (predict(training) - target)[validation].square().mean()
        if error < least:
            least, best_epoch, best = error, epoch, copy.deepcopy(network.state_dict())
        elif epoch - best_epoch >= PATIENCE:
            break
    network.load_state_dict(best)
    return centre + spread * predict(known).detach().double()


def predictions(y: Tensor, X: Tensor, weights: sarscore.Weights, seed: int, epochs: int) -> dict[str, Tensor]:
    known, p = ~y.isnan(), X.shape[1]
    found = {"least squares": X @ torch.linalg.lstsq(X[known], y[known]).solution}
    for kind, columns in ((SAR, p), (SDM, 2 * p - 1)):
        found[kind.__name__] = kind(p).initialize(y, X, weights).predict(X, weights, y)
        model = kind(p, mean=MLP(columns, [WIDTH, WIDTH], seed=seed))
        train(model, y, X, weights, epochs=epochs, validation=0.2, patience=PATIENCE, seed=seed)
        found[f"{kind.__name__}, neural mean"] = model.predict(X, weights, y)
    found["graph network"] = graph_network(y, X, weights, False, epochs)
    found["graph network with labels"] = graph_network(y, X, weights, True, epochs)
    return found


def main(source: str = "elect80", splits: int = 3, epochs: int = 300) -> pd.DataFrame:
    y, X, weights = read(source)
    errors = {}
    for seed in range(splits):
        torch.manual_seed(seed)
        hidden = torch.rand(len(y)) < 0.3
        found = predictions(torch.where(hidden, torch.nan, y), X, weights, seed, epochs)
        errors[f"split {seed}"] = {
            name: (values - y)[hidden].square().mean().sqrt().item() for name, values in found.items()
        }
    table = pd.DataFrame(errors).assign(mean=lambda frame: frame.mean(axis=1))
    print(f"Root mean squared error at the held-out nodes\n{table.round(4)}")
    return table


if __name__ == "__main__":
    main(*sys.argv[1:2])
