"""Train on mini-batches of units from a DataLoader, on simulated data."""

import torch
from torch.utils.data import DataLoader

import sarscore
from sarscore.simulation import draw_sample

EPOCHS = 5


def main() -> tuple[torch.Tensor, sarscore.Result]:
    y, X, weights, _ = draw_sample(20_000, lam=0.5)
    model = sarscore.models.SAR(n_features=X.shape[1]).initialize(y, X, weights)
    loader = DataLoader(
        range(len(y)), batch_size=500, shuffle=True, generator=torch.Generator().manual_seed(0)
    )
    optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS * len(loader))
    for _ in range(EPOCHS):
        for units in loader:
            optimiser.zero_grad()
            (model.batch_loss(units, y, X, weights) / model.loss_scale).backward()
            optimiser.step()
            schedule.step()
    result = sarscore.fit_arrays(y, X, weights, estimator="qsm")
    print(result.params.to_frame("fit_arrays").assign(batches=model.estimates()))
    return model.estimates(), result


if __name__ == "__main__":
    main()
