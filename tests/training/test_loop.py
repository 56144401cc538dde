"""The training loop."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import sarscore
from sarscore import SarscoreError
from sarscore.models import MESS, SAR, SLX
from sarscore.simulation import draw_errors, draw_sample
from sarscore.training import MLP, restore, steps, train

pytestmark = pytest.mark.filterwarnings("error::sarscore.SarscoreWarning")

_, X, W, _ = draw_sample(200, network="lattice")
X = X * torch.tensor([1, 50]) + torch.tensor([0, 1000])  # raw columns
y = 1e4 * SAR(1, 0.5, [1]).simulate(2 * torch.sin((X[:, 1] - 1000) / 25), W, draw_errors("normal", 200))


def neural(**options):
    return SAR(2, mean=MLP(2, [8], **options))


@pytest.mark.parametrize(
    ("optimizer", "loss"),
    [
        ("adam", "likelihood"),
        ("sgd", "score_matching"),
        ("lbfgs", "likelihood"),
        (partial(torch.optim.AdamW, lr=0.02), "score_matching"),
    ],
)
def test_every_optimiser_comes_near_the_estimate_and_the_refit_reaches_it(optimizer, loss):
    run = train(SAR(2), y, X, W, optimizer=optimizer, loss=loss, epochs=40, refit=False)
    expected = sarscore.fit_arrays(y, X, W, estimator=run.estimator)
    assert ((expected.params - run.model.estimates().numpy()).abs() < 0.2 * expected.std_errors).all()
    assert list(run.history.columns) == ["loss", "lambda", "sigma2"] and len(run.history) == 41
    refitted = train(SAR(2), y, X, W, optimizer=optimizer, loss=loss, epochs=2, validation=0.3)
    np.testing.assert_allclose(refitted.model.estimates(), expected.params, 1e-5)


def test_early_stopping_keeps_the_best_epoch():
    run = train(neural(), y, X, W, validation=0.3, patience=5, lr=0.1, refit=False)
    errors = run.history["validation_rmse"]
    assert run.stopped_early and run.best_epoch == errors.idxmin() == len(errors) - 6
    assert run.validation_rmse == errors.min() < errors[0]
    assert run.model.lam.item() == run.history["lambda"][run.best_epoch]


@pytest.mark.parametrize("batch_size", [None, 50])
def test_validation_labels_do_not_reach_the_parameters(batch_size, monkeypatch):
    seen, split = [], steps.Data.split
    monkeypatch.setattr(steps.Data, "split", lambda *given: seen.append(split(*given)) or seen[-1])
    options = {"validation": 0.25, "epochs": 4, "batch_size": batch_size}
    first = train(neural(), y, X, W, **options).history
    second = train(neural(), torch.where(seen[0].validation, -y, y), X, W, **options).history
    assert seen[0].validation.sum() == 50
    assert first.drop(columns="validation_rmse").equals(second.drop(columns="validation_rmse"))
    assert not first.equals(second)


def test_mini_batches_with_held_out_units_stay_at_the_marginal_estimate():
    y, X, W, _ = draw_sample(3000, lam=0.6, beta=(0, 0.3), network="lattice")
    y[torch.from_numpy(np.random.default_rng(0).random(3000) < 0.3)] = torch.nan
    run = train(SAR(2), y, X, W, batch_size=500, epochs=25, lr=0.03, refit=False)
    start, end = run.history.iloc[0], run.history.iloc[-1]
    # Filling in predictions in place of draws would raise λ by over 0.1, and cut σ² by a third.
    assert end["lambda"] == pytest.approx(start["lambda"], abs=0.03)
    assert end["sigma2"] == pytest.approx(start["sigma2"], rel=0.06)


@pytest.mark.parametrize(
    "options", [{"batch_size": 64, "validation": 0.2, "weight_decay": 0.01}, {"optimizer": "lbfgs"}]
)
def test_an_interrupted_run_resumes_exactly(options, tmp_path, monkeypatch):
    build = partial(neural, dropout=0.2 * ("batch_size" in options))
    state = torch.get_rng_state()
    whole = train(build(), y, X, W, epochs=5, **options)
    assert torch.equal(state, torch.get_rng_state())
    epochs, run_epoch = [], steps.run_epoch

    def interrupted(*arguments):
        loss = run_epoch(*arguments)
        epochs.append(arguments[-1])
        if len(epochs) == 3:
            raise KeyboardInterrupt
        return loss

    monkeypatch.setattr(steps, "run_epoch", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train(build(), y, X, W, epochs=5, folder=tmp_path, **options)
    for _ in range(2):
        resumed = train(build(), y, X, W, epochs=5, folder=tmp_path, **options)
        assert epochs == [1, 2, 3, 3, 4, 5]
        assert resumed.history.equals(whole.history)
        assert torch.equal(resumed.model.predict(X, W), whole.model.predict(X, W))
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "metrics.csv", index_col=0), whole.history)
    assert torch.equal(restore(build(seed=5), tmp_path).predict(X, W), whole.model.predict(X, W))


def test_a_run_that_reaches_the_bound_stops_and_says_so():
    with pytest.warns(sarscore.SarscoreWarning, match="at its bound.*smaller learning rate"):
        assert train(neural(), y, X, W, optimizer="sgd", lr=1e3).stopped_early


def test_weight_decay_spares_the_spatial_parameters():
    plain, decayed = (
        train(SAR(2), y, X, W, optimizer="adamw", weight_decay=decay, epochs=5).history for decay in (0, 10)
    )
    assert plain.equals(decayed)


def test_a_stored_checkpoint_opens_and_resumes(tmp_path):
    """Version 1: three epochs on Columbus, with a mean of two hidden units."""
    shutil.copy(Path(__file__).with_name("checkpoint_v1.json"), tmp_path / "checkpoint.json")
    table, weights, *_ = sarscore.load_example("columbus")
    model = restore(SAR(2, mean=MLP(2, [2], seed=1)), tmp_path)
    assert model.lam.item() == pytest.approx(0.3805721226319295, abs=1e-12)
    data = table["CRIME"], table[["INC", "HOVAL"]], weights
    run = train(SAR(2, mean=MLP(2, [2])), *data, epochs=4, validation=0.2, folder=tmp_path)
    assert len(run.history) == 5 and run.history["loss"][3] == -0.13772787232363137


def test_a_checkpoint_of_another_run_or_a_damaged_one_is_refused(tmp_path):
    train(SAR(2), y, X, W, epochs=1, folder=tmp_path)
    path = tmp_path / "checkpoint.json"
    text = path.read_text()
    with pytest.raises(SarscoreError, match="differs in its data and lr"):
        train(SAR(2), 2 * y, X, W, lr=0.5, folder=tmp_path)
    with pytest.raises(SarscoreError, match="differs in its betas"):
        train(
            SAR(2), y, X, W, optimizer=partial(torch.optim.Adam, lr=0.01, betas=(0.5, 0.9)), folder=tmp_path
        )
    with pytest.raises(SarscoreError, match="holds another model"):
        restore(neural(), tmp_path)
    assert path.read_text() == text
    for damaged, message in [
        (text[:-50], "damaged"),
        (text.replace('"SAR"', '"SEM"'), "has changed"),
        (json.dumps(json.loads(text) | {"format_version": 2}), "Upgrade"),
        ("[]", "not a checkpoint"),
    ]:
        path.write_text(damaged)
        with pytest.raises(SarscoreError, match=message):
            restore(SAR(2), path)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SAR, {}, "a model that is built"),
        (SAR(2), {"optimizer": "adma"}, "Did you mean 'adam'"),
        (SAR(2), {"validation": 20}, "share"),
        (SAR(2), {"validation": 0.001}, "is none"),
        (SAR(2), {"lr": 0}, "positive"),
        (SAR(2), {"batch_size": 10, "optimizer": "lbfgs"}, "whole loss"),
        (SAR(2), {"batch_size": 10, "loss": "likelihood"}, "not a sum"),
        (MESS(2), {"batch_size": 10}, "no batch loss"),
        (SLX(2, durbin=[], mean=MLP(2)), {"optimizer": "sgd", "lr": 1e6}, "smaller lr"),
    ],
)
def test_mistakes_are_explained(model, options, message):
    with pytest.raises(SarscoreError, match=message):
        train(model, y, X, W, **options)
