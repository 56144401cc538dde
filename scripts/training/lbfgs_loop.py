"""Fit a SAR model to the raw Columbus data with a plain LBFGS loop, and get its table."""

import torch

import sarscore


def main() -> sarscore.Result:
    table, weights, *_ = sarscore.load_example("columbus")
    y, X = table["CRIME"], table.assign(Intercept=1.0)[["Intercept", "INC", "HOVAL"]]
    model = sarscore.models.SAR(n_features=3).initialize(y, X, weights)
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure() -> torch.Tensor:
        optimiser.zero_grad()
        loss = model(y, X, weights) / model.loss_scale
        loss.backward()
        return loss

    optimiser.step(closure)
    result = sarscore.fit_arrays(y, X, weights, model=model)
    print(result.summary())
    return result


if __name__ == "__main__":
    main()
