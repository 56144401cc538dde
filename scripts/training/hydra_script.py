"""A training script of your own on sarscore's configs.

python scripts/training/hydra_script.py data=boston model=sem optimizer=adam optimizer.lr=0.02
python scripts/training/hydra_script.py -m data=columbus,boston optimizer=adam,lbfgs
"""

import hydra

import sarscore


@hydra.main(config_path="pkg://sarscore.conf", config_name="train", version_base="1.3")
def main(config):
    model, y, X, weights = setup = sarscore.from_config(config)
    optimizer = hydra.utils.instantiate(config.optimizer)(model.parameters())

    def closure():
        optimizer.zero_grad()
        loss = model(y, X, weights) / model.loss_scale
        loss.backward()
        return loss

    for _ in range(config.epochs):
        optimizer.step(closure)
    print(sarscore.fit_arrays(y, X, weights, model=model, names=setup.names, missing="marginalize"))


if __name__ == "__main__":
    main()
