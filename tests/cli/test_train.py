import inspect
import runpy
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import yaml
from hydra.core.global_hydra import GlobalHydra

import sarscore
from sarscore.training import MLP, steps, train

ROOT = Path(__file__).parents[2]
NETWORK = "train data=columbus mean=mlp mean.hidden=[4] epochs=6 validation=0.3 batch_size=25 format=json"


def test_the_config_has_every_option_of_train_with_its_default():
    config = yaml.safe_load((ROOT / "conf/train.yaml").read_text())
    for name, option in inspect.signature(train).parameters.items():
        if option.kind is option.KEYWORD_ONLY and name not in ("optimizer", "lr", "weight_decay", "folder"):
            assert config[name] == option.default


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("optimizer=lbfgs", {"estimator": "qsm"}),
        (
            "optimizer=adamw loss=likelihood model=sdm durbin=INC",
            {"model": "sdm", "durbin": "INC", "estimator": "qmle"},
        ),
    ],
)
def test_a_linear_mean_ends_at_the_estimators_answer(run, fit, line, options):
    shown, expected = run(f"train data=columbus epochs=3 format=json {line}").json(), fit(**options)
    assert shown["params"] == pytest.approx(expected.params.to_dict(), rel=1e-4)
    assert shown["std_errors"] == pytest.approx(expected.std_errors.to_dict(), rel=1e-3)


@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
def test_it_is_the_librarys_loop_and_resumes_after_an_interruption(run, monkeypatch):
    _, y, X, weights = sarscore.from_config({"data": {"example": "columbus", "id": "id"}})
    model = sarscore.models.SAR(3, mean=MLP(3, [4]))
    expected = train(model, y, X, weights, epochs=6, validation=0.3, batch_size=25)
    epochs, run_epoch = [], steps.run_epoch

    def interrupted_once(*arguments):
        epochs.append(arguments[-1])
        if epochs == [1, 2, 3, 4]:
            raise KeyboardInterrupt
        return run_epoch(*arguments)

    monkeypatch.setattr(steps, "run_epoch", interrupted_once)
    assert run(NETWORK).status == 130
    shown = run(NETWORK).json()
    assert epochs == [1, 2, 3, 4, 4, 5, 6]
    assert shown["params"]["lambda"] == pytest.approx(model.lam.item())
    assert shown["training"]["run"]["validation_rmse"] == pytest.approx(expected.validation_rmse)
    [metrics] = Path("outputs").rglob("metrics.csv")
    pd.testing.assert_frame_equal(pd.read_csv(metrics, index_col="epoch"), expected.history)


def test_a_checkpoint_of_other_data_is_never_resumed_or_lost(run, files, monkeypatch):
    line = "train data=nodes.csv data.id=id weights=edges.csv formula=CRIME~INC epochs=1"
    with monkeypatch.context() as patch:
        patch.setattr(steps, "run_epoch", Mock(side_effect=KeyboardInterrupt))
        assert run(line).status == run(f"{line} hydra.run.dir=named").status == 130
    kept = Path("named/checkpoint.json").read_bytes()
    files.assign(CRIME=files["CRIME"] + 1).to_csv("nodes.csv", index=False)
    assert (
        run(line).status == 0 and next(Path("outputs").rglob("earlier_checkpoint.json")).read_bytes() == kept
    )
    assert "differs in its data" in run(f"{line} hydra.run.dir=named").err
    assert Path("named/checkpoint.json").read_bytes() == kept


def test_units_with_no_label_are_held_out_and_predicted(run, files):
    files.assign(CRIME=files["CRIME"].where(files["id"] % 10 > 0)).to_csv("nodes.csv", index=False)
    line = "data=nodes.csv data.id=id weights=edges.csv formula=CRIME~INC predict=best format=json"
    trained = run(f"train {line} epochs=2 hydra.run.dir=a").json()
    fitted = run(f"fit {line} missing=marginalize estimator=qsm hydra.run.dir=b").json()
    first, second = (pd.read_csv(f"{folder}/predictions.csv") for folder in "ab")
    assert list(first["id"]) == [10, 20, 30, 40] and trained["nobs"] == fitted["nobs"] == 45
    np.testing.assert_allclose(first["prediction"], second["prediction"], rtol=1e-3)


def test_a_sweep_compares_validation_errors_and_takes_the_users_own_mean(run):
    Path("my_mean.py").write_text("import torch\ndef Line(width): return torch.nn.Linear(width, 1)\n")
    line = "train data=columbus mean=my_mean.Line epochs=2 validation=0.3 hydra.sweep.dir=s"
    ran = run(f"{line} -m optimizer=adam,sgd")
    assert ran.status == 0 and ran.out == run("report s").out
    for shown in run("report s format=json").json():
        error = shown["training"]["run"]["validation_rmse"]
        assert [shown["overrides"]["optimizer"], f"{error:.4f}"] in [
            [*row.split()[:1], *row.split()[-1:]] for row in ran.out.splitlines()
        ]


def test_a_users_own_hydra_script(run, fit, files, monkeypatch, capsys):
    line = (
        "data.path=nodes.csv data.id=id weights.path=edges.csv optimizer=lbfgs epochs=2 hydra.job.chdir=true"
    )
    monkeypatch.setattr(sys, "argv", ["hydra_script.py", *line.split(), "formula='CRIME ~ INC'"])
    try:
        runpy.run_path(str(ROOT / "scripts/training/hydra_script.py"), run_name="__main__")
    finally:
        GlobalHydra.instance().clear()
    assert f"{fit('CRIME ~ INC', estimator='qsm').params['INC']:.4f}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("lr=0.1", "Did you mean 'optimizer.lr'"),
        ("optimizer.lr=-1", "Cannot build the optimizer torch.optim.Adam: Invalid learning rate"),
        ("optimizer._target_=torch.optim.Nope", "Cannot build the optimizer"),
        ("mean=mlp +mean.depth=2", "unexpected keyword argument 'depth'"),
        ("data.time=X", "belongs to `sarscore fit`"),
        ("formula=CRIME~INC|id", "absorb"),
    ],
)
def test_a_mistake_gets_a_short_message(run, line, message):
    ran = run(f"train data=columbus {line}")
    assert (ran.status, ran.out) == (1, "") and message in ran.err and len(ran.err.splitlines()) == 1
