"""A repeated sweep skips exactly the jobs whose results still stand."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sarscore import api

SWEEP = "fit data=nodes.csv data.id=id weights=edges.csv formula=CRIME~INC -m model=sar,sem"


class Fitted(list):
    interrupt = None


@pytest.fixture
def fitted(monkeypatch, files):
    """The models that are really fitted. Ctrl-C comes at the one named by `interrupt`."""
    from sarscore.cli.fit import inputs  # noqa: F401 (it reads the real signature as it loads)

    models, fit = Fitted(), api.fit

    def counted(*arguments, **options):
        if options["model"] == models.interrupt:
            raise KeyboardInterrupt
        models.append(options["model"])
        return fit(*arguments, **options)

    monkeypatch.setattr(api, "fit", counted)
    return models


def test_an_interrupted_sweep_goes_on_where_it_stopped(run, fitted):
    line = f"{SWEEP} bounds=[-0.5,0.1]"
    fitted.interrupt = "sem"
    assert run(line).status == 130
    fitted.interrupt = None
    resumed = run(line)
    assert fitted == ["sar", "sem"] and len(list(Path("multirun").glob("*/*"))) == 1
    again = run(line)  # it has now ended, so this is a new sweep
    assert fitted == ["sar", "sem"] * 2 and (resumed.status, resumed.out) == (0, again.out)
    assert resumed.err.count("WARNING") == again.err.count("WARNING") > 0
    assert not list(Path("multirun").rglob(".unfinished*"))


def test_a_job_runs_again_if_anything_that_it_depends_on_has_changed(run, fitted):
    def refitted(more=""):
        fitted.clear()
        assert run(f"{SWEEP} hydra.sweep.dir=s predict=true {more}").status == 0
        return fitted

    assert refitted() == ["sar", "sem"]
    assert refitted() == []
    Path("s/1/predictions.csv").unlink()
    assert refitted() == ["sem"]
    Path("s/0/.finished.json").write_text("[")
    assert refitted() == ["sar"]
    for name, old, new in (("nodes.csv", "15.7", "15.8"), ("edges.csv", "\n1,2\n", "\n1,9\n")):
        path, before = Path(name), Path(name).stat()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))  # the same size and time
        assert refitted() == ["sar", "sem"]
    assert refitted("cov=gaussian") == ["sar", "sem"]


def test_a_job_runs_again_if_the_users_model_has_changed(run, fitted):
    for comment in ("", "", "# changed"):
        Path("edited_model.py").write_text(
            f"from sarscore.models import SAR\nclass Mine(SAR): pass\n{comment}"
        )
        assert run("fit data=columbus -m model=edited_model.Mine hydra.sweep.dir=s").status == 0
    assert len(fitted) == 2


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("launcher", "name"), [("joblib", "SIGTERM"), ("joblib", "SIGKILL"), ("submitit", "SIGTERM")]
)
def test_no_worker_outlives_the_command(tmp_path, launcher, name):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher}_launcher")
    # Importing this "model" is a job that never ends, and that needs no torch.
    (tmp_path / "endless.py").write_text(
        "import os, time\nwhile True:\n    open(f'{os.getpid()}.beat', 'a').write('.')\n    time.sleep(0.1)"
    )
    at_once = "launcher.n_jobs" if launcher == "joblib" else "sweeper.max_batch_size"
    line = f"fit data=columbus model=endless.Model seed=1,2 launcher={launcher} hydra.{at_once}=2"

    def beats():
        return [path.stat().st_size for path in sorted(tmp_path.glob("*.beat"))]

    with subprocess.Popen([sys.executable, "-m", "sarscore", *line.split()], cwd=tmp_path) as command:
        deadline = time.monotonic() + 120
        while len(beats()) < 2 and command.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        command.send_signal(getattr(signal, name))
    last, deadline = [], time.monotonic() + 30
    while last != (last := beats()) and time.monotonic() < deadline:
        time.sleep(1)
    assert len(last) == 2 and time.monotonic() < deadline
    assert command.returncode == (143 if name == "SIGTERM" else -9)
