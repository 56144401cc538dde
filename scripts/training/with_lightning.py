"""Train a SAR model with a neural mean in Lightning, on a simulated PyTorch Geometric graph.

Needs `pip install lightning torch_geometric`.
"""

import lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

import sarscore
from sarscore.models import SAR
from sarscore.simulation import draw_errors, draw_sample
from sarscore.training import MLP

TRUE_LAMBDA = 0.55


def simulated_graph(n: int) -> Data:
    """A directed graph. PyTorch Geometric's edges run from the neighbour to the node that it sways."""
    _, X, weights, _ = draw_sample(n, beta=(0, 0, 0))
    mean = 2 * torch.sin(2 * X[:, 1]) + X[:, 2]
    y = 50 + 10 * SAR(1, TRUE_LAMBDA, [1]).simulate(mean, weights, draw_errors("normal", n))
    validation = torch.arange(n) % 5 == 0
    return Data(X[:, 1:], weights.edge_index.flip(0), y=y, train_mask=~validation, val_mask=validation)


def training_labels(graph: Data) -> torch.Tensor:
    return torch.where(graph.train_mask, graph.y, torch.nan)


class NodeRegression(lightning.LightningModule):
    def __init__(self, graph: Data) -> None:
        super().__init__()
        self.weights = sarscore.Weights(graph)
        self.model = SAR(graph.num_features, mean=MLP(graph.num_features, [16]))
        self.model.initialize(training_labels(graph), graph.x, self.weights)

    def training_step(self, graph: Data) -> torch.Tensor:
        return self.model(training_labels(graph), graph.x, self.weights) / self.model.loss_scale

    def validation_step(self, graph: Data) -> None:
        misses = self.model.predict(graph.x, self.weights, training_labels(graph)) - graph.y
        self.log("rmse", misses[graph.val_mask].square().mean().sqrt(), batch_size=1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.05)


def main(n: int = 2000, epochs: int = 200) -> sarscore.Result:
    graph = simulated_graph(n)
    module, loader = NodeRegression(graph), DataLoader([graph])
    trainer = lightning.Trainer(
        max_epochs=epochs,
        callbacks=[EarlyStopping("rmse", patience=30)],
        precision="64-true",
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(module, loader, loader)
    y = training_labels(graph)
    result = sarscore.fit_arrays(y, graph.x, module.weights, model=module.model, missing="marginalize")
    print(result.summary())
    return result


if __name__ == "__main__":
    main()
