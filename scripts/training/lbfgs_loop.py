"""Fit a SAR model to simulated data with a plain LBFGS loop, and compare with sarscore.fit_arrays."""

import torch

import sarscore
from sarscore.simulation import draw_sample


def main() -> tuple[torch.Tensor, sarscore.Result]:
    y, X, weights, _ = draw_sample(5000, lam=0.5)
    model = sarscore.models.SAR(n_features=X.shape[1])
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        loss = model(y, X, weights) / len(y)
        loss.backward()
        return loss

    optimiser.step(closure)
    result = sarscore.fit_arrays(y, X, weights, estimator="qsm")
    print(result.params.to_frame("fit_arrays").assign(loop=model.estimates()))
    return model.estimates(), result


if __name__ == "__main__":
    main()
