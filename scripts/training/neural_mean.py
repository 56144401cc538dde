"""Learn λ together with a nonlinear mean by Adam, and predict a new simulated network."""

import torch
from torch import nn

import sarscore
from sarscore.models import SAR
from sarscore.simulation import draw_errors, draw_sample

TRUE_LAMBDA = 0.5


def simulate(n: int, seed: int) -> tuple[torch.Tensor, torch.Tensor, sarscore.Weights]:
    _, X, weights, _ = draw_sample(n, beta=(0, 0, 0), seed=seed)
    mean = 2 * torch.sin(2 * X[:, 1]) + X[:, 2] ** 2
    return SAR(1, TRUE_LAMBDA, [1]).simulate(mean, weights, draw_errors("normal", n, seed=seed)), X, weights


def main() -> dict[str, float]:
    torch.manual_seed(0)
    y, X, weights = simulate(5000, seed=0)
    network = nn.Sequential(nn.Linear(3, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 1))
    model = SAR(n_features=3, mean=network).initialize(y, X, weights)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 300)
    for _ in range(300):
        optimiser.zero_grad()
        (model(y, X, weights) / model.loss_scale).backward()
        optimiser.step()
        schedule.step()

    linear = sarscore.fit_arrays(y, X, weights)
    new_y, new_X, new_weights = simulate(5000, seed=1)
    figures = {
        "true lambda": TRUE_LAMBDA,
        "neural lambda": model.lam.item(),
        "its standard error": sarscore.fit_arrays(y, X, weights, model=model).std_errors["lambda"],
        "neural error": (model.predict(new_X, new_weights) - new_y).square().mean().item(),
        "linear error": ((linear.predict(new_X, new_weights) - new_y.numpy()) ** 2).mean(),
    }
    print("\n".join(f"{name}: {value:.3f}" for name, value in figures.items()))
    return figures


if __name__ == "__main__":
    main()
