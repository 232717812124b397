"""Running a job: its outputs, what it leaves alone, its exit codes and its ranks."""

import csv
import json
import math
import signal
import time

import h5py
import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression
from support import ENVIRONMENT, ROOT, finish, launcher, mpibcd, start

from mpibcd.runfile.run import load_run

JOBS = sorted((ROOT / "jobs").glob("*.toml"))
ONE = {"schedule": "messages", "staleness": 2}
ONE_RUN = "out/small/schedule-messages_staleness-2.h5"


@pytest.fixture
def ranks(monkeypatch):
    """Let a job that runs in this process start ranks."""
    launcher(1)
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def no_report(monkeypatch):
    """Leave out the report's page, which is most of a small job's time."""
    monkeypatch.setattr("mpibcd.experiments.results.write_report", lambda *_, **__: None)


def summary(folder):
    with (folder / "summary.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_one_command_makes_data_runs_report_and_figures(job, home):
    job("small.toml", schedule="updates", minimum="solve", l2=0.5, title="<b>$1^$</b>")
    folder = home / "out/small"
    (data,) = (folder / "data").iterdir()
    with h5py.File(data) as file:
        rows, labels = file["X"][()].astype(float), file["y"][()]
    model = LogisticRegression(C=2, fit_intercept=False, solver="newton-cg", tol=1e-12)
    best = model.fit(rows, labels).coef_[0]

    def value(x):
        return np.logaddexp(0, -labels * (rows @ x)).mean() + 0.5 * x @ x / 100

    page = (folder / "report.html").read_text()
    for row, staleness in zip(summary(folder), (2, 5), strict=True):
        run = load_run(folder / f"{row['run']}.h5")
        assert (run.staleness, len(run.ranks), run.ticks) == (staleness, 3, 40)
        assert run.attributes["schedule"] == "updates" and row["run"] in page
        assert float(row["objective"]) == pytest.approx(value(run.x), rel=1e-6)
        assert float(row["minimum"]) == pytest.approx(value(best), rel=1e-6)
    assert len(list(folder.glob("*.h5"))) == 2
    for name, magic in (("figure.png", b"\x89PNG"), ("figures/gap-ticks.pdf", b"%PDF")):
        assert (folder / name).read_bytes().startswith(magic)


def test_nothing_is_replaced_unasked(job, home, no_report):
    job("small.toml", "--index", 3)
    folder = home / "out/small"
    assert [path.name for path in folder.glob("*.*")] == ["schedule-updates_staleness-5.h5"]
    before = contents(folder)
    assert "--force" in job("small.toml", code=2).err
    assert "--step was unset" in job("small.toml", "--index", 3, "--resume", step=1, code=2).err
    assert contents(folder) == before
    assert "lacks schedule-messages_staleness-2" in job("small.toml", "--report-only").err
    assert "summary.csv exists" in job("small.toml", **ONE, code=2).err
    job("small.toml", "--resume")
    assert len(summary(folder)) == 4
    assert before.items() <= contents(folder).items()
    job("small.toml", "--resume", "--index", 0, max_ticks=60)
    assert load_run(ONE_RUN).attributes["resumes"] == 1
    job("small.toml", "--force", "--index", 0, step=0.25)
    assert (load_run(ONE_RUN).step, load_run(ONE_RUN).ticks) == (0.25, 40)


def test_swept_paths_stay_in_the_folder_and_are_read_as_told(job, home):
    (home / "table.csv").write_text("a,b,c,kind\n1,2,3,x\n3,1,1,y\n0,1,2,z\n2,2,0,x\n")
    path = f"../{home.name}/table.csv"
    words = ["--set", "read.label_column=kind", "--set", "read.positive=[x,y]"]
    job("small.toml", "--index", 0, "-o", "deep/er", *words, data=f"[{path}]")
    (made,) = set(contents(home)) - {home / "small.toml", home / "table.csv"}
    assert made.parent == home / "deep/er"
    assert load_run(made).attributes["data_path"] == str(home / "table.csv")


def test_swept_text_stays_text_in_the_table_and_the_legend(job, home, no_report, monkeypatch):
    names = ["=1+1.txt", "_" + "long" * 20 + "$^$.txt"]
    for name in names:
        (home / name).write_text("1 1:0.5 2:1\n-1 1:1 3:0.2\n1 2:0.3 3:1\n")
    drawn = []
    monkeypatch.setattr(
        Figure, "savefig", lambda self, path, **_: (drawn.append(self), path.touch())
    )
    job("small.toml", **ONE, data=json.dumps(names))
    assert [row["data"] for row in summary(home / "out/small")] == ["'=1+1.txt", names[1]]
    assert "_long" in drawn[0].legends[0].texts[1].get_text()


def test_a_jobs_runs_are_assessed_on_the_test_split(job):
    job("small.toml", "--index", 0, "--set", "synth.test_rows=20")
    assert 0 <= load_run(ONE_RUN).test["accuracy"] <= 1


def test_a_report_solves_for_the_minimum_of_the_runs_as_they_were_made(job, home, no_report):
    job("small.toml", "--index", 0, l2=0.5)
    job("small.toml", "--report-only", minimum="solve")
    (solved,) = (home / "out/small/minimum").iterdir()
    assert load_run(solved).setting("l2") == 0.5


def test_a_divergence_fails_the_job_after_the_other_runs(job, home, no_report):
    output = job("small.toml", **ONE, problem="least-squares", step="[1e4,0.1]", code=1)
    assert "error: schedule-messages_staleness-2_step-10000.0: diverged" in output.err
    assert [row["stop_reason"] for row in summary(home / "out/small")] == ["diverged", "max_ticks"]


def test_a_stability_sweep_finds_the_threshold_of_gradient_descent(job, home, no_report):
    stability = ROOT / "jobs/stability.toml"
    job(stability, "--index", 0, "-o", "first", max_ticks=0)
    with h5py.File(next((home / "first/data").iterdir())) as file:
        rows = file["X"][()]
    limit = 2 / np.linalg.eigvalsh((rows.T @ rows + 20 * np.eye(40)) / len(rows))[-1]
    output = job(stability, staleness=1, step=f"[{0.95 * limit},{1.05 * limit}]")
    outcomes = [row["stop_reason"] for row in summary(home / "out/stability")]
    assert outcomes == ["converged", "diverged"] and not output.err


def test_a_time_limit_is_resumable(job, no_report):
    job("small.toml", **ONE, time_limit=1e-9, code=75)
    assert load_run(ONE_RUN).stop_reason == "time_limit"
    job("small.toml", "--resume", **ONE)
    assert load_run(ONE_RUN).ticks == 40


def test_array_tasks_that_start_at_once_share_one_data_file(home):
    words = ["-m", "mpibcd", "job", "small.toml", "--resume", "--set", "synth.rows=200000"]
    tasks = [start(*words, "--set", "max_ticks=2", "--index", index) for index in range(3)]
    for task in tasks:
        finish(task)
    runs = [load_run(path) for path in (home / "out/small").glob("*.h5")]
    assert len(runs) == 3 and len({run.attributes["data_fingerprint"] for run in runs}) == 1
    assert len(list((home / "out/small/data").iterdir())) == 1


@pytest.mark.each_mpi
def test_a_launchers_ranks_win_and_the_simulator_runs_once(home):
    words = ["job", "small.toml", "--set=schedule=updates", "--set=staleness=5"]
    done = mpibcd(*words, "--set=engine=[mpi,simulator]", ranks=2)
    assert done.stderr.count("using the launcher's 2 ranks, not 3") == 1
    real, simulated = map(load_run, sorted((home / "out/small").glob("*.h5")))
    assert (len(real.ranks), real.attributes["engine"], len(simulated.ranks)) == (2, "mpi", 3)
    assert real.settings["delay_messages"] and real.settings["skip_ticks"]
    assert done.stdout.count("report.html") == 1
    refusal = mpibcd(*words, "--set=engine=mpi", "--set=ranks=[2,3]", ranks=2, code=2)
    assert refusal.stderr.count("the sweep over ranks needs 3") == 1


@pytest.mark.each_mpi
def test_started_ranks_pass_on_their_exit_codes(job, home, ranks, no_report):
    real = {**ONE, "engine": "mpi", "ranks": 2, "problem": "least-squares"}
    job("small.toml", **real, step=1e4, code=1)
    assert summary(home / "out/small")[0]["stop_reason"] == "diverged"
    assert "cannot resume" in job("small.toml", "--resume", **real, step=1, code=2).err


@pytest.mark.each_mpi
@pytest.mark.parametrize("engine", ["simulator", "mpi"], ids=["simulated", "ranks"])
def test_a_signal_checkpoints_the_run_and_starts_no_other(home, engine):
    launcher(1)
    words = ["--set", f"engine={engine}", "--set", "ranks=2", "--set", "max_ticks=1000000000"]
    process = start("-m", "mpibcd", "job", "small.toml", *words)
    deadline = time.monotonic() + 120
    while not list(home.glob("out/small/*.progress.json")):
        if process.poll() is not None or time.monotonic() > deadline:
            break
        time.sleep(0.05)
    process.send_signal(signal.SIGTERM)
    assert "--resume" in finish(process, 75).stderr
    assert [path.name for path in (home / "out/small").glob("*.*")] == [ONE_RUN.split("/")[-1]]
    assert load_run(ONE_RUN).stop_reason == "interrupted"


@pytest.mark.parametrize("path", JOBS, ids=lambda path: path.stem)
def test_every_shipped_job_runs(job, home, ranks, no_report, path):
    shrunk = {"staleness": 4}
    if path.stem.startswith("case-study"):
        shrunk |= {"ranks": 2, "max_ticks": 200, "schedule": "updates"}
    elif path.stem == "demo":
        shrunk |= {"ranks": 2, "method": "lockstep", "synth.rows": 400, "synth.features": 20}
        shrunk |= {"precondition": "null", "step": "null"}
    elif path.stem == "stability":
        shrunk |= {"step": 1}
    else:
        shrunk |= {"engine": "simulator"}
    if path.stem.endswith(("fashion", "large")):
        shrunk["step"] = 0.1
    if path.stem.endswith(("epsilon", "epsilon-ranks", "fashion", "large")):
        (home / "rows.txt").write_text("1 1:0.5 2:1\n-1 1:1 3:0.2\n1 2:0.3 3:1\n")
        shrunk["data"] = "rows.txt"
    job(path, **shrunk)
    (row,) = summary(home / "out" / path.stem)
    if path.stem.startswith("case-study"):
        assert float(row["minimum"]) < float(row["objective"]) < math.log(2)
    else:
        assert row["stop_reason"] == "converged" and float(row["rate"]) > 0
        assert float(row["objective"]) == pytest.approx(float(row["minimum"]), abs=1e-6)


STUDIES = [path for path in JOBS if "case" in path.stem and "ranks-large" not in path.stem]


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_the_case_study_has_the_papers_settings(path):
    from mpibcd.experiments.jobfile import read_job
    from mpibcd.experiments.plan import plan

    trials = plan(read_job(path))
    assert [trial.settings.staleness for trial in trials] == [10, 100, 1000] * 2
    for trial in trials:
        settings, agents = trial.settings, trial.ranks or trial.simulation.agents
        assert (agents, settings.method) == (20, "gradient")
        if path.stem.endswith(("fashion", "large")):
            assert (settings.step, settings.precondition) == (1, "whiten")
        else:
            assert (settings.step, settings.l2, settings.precondition) == (1e-3, 1e-2, None)
        assert bool(trial.ranks) == path.stem.endswith("ranks")
