"""What a job makes of its runs: the report, its own figure and a table."""

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mpibcd.engine.request import Request
from mpibcd.engine.schedules import Simulation
from mpibcd.engine.solve import solve
from mpibcd.errors import MpibcdError
from mpibcd.experiments.folder import FIGURE_FILES, FIGURES, REPORT, SUMMARY, make_folder
from mpibcd.experiments.jobfile import Job
from mpibcd.experiments.plan import Trial
from mpibcd.outputs import check_output, replacing
from mpibcd.parallel.team import Team
from mpibcd.report.convergence import Convergence, problem_key, with_minima
from mpibcd.report.csv_export import spreadsheet_safe, write_csv
from mpibcd.report.page import write_report
from mpibcd.runfile.run import load_run
from mpibcd.settings import Settings


def find_minimum(
    trial: Trial, folder: Path, verbose: bool, signalled: Callable[[], bool]
) -> Path | None:
    """A converged run of `trial`'s problem, made in this process. None if a signal stopped it."""
    run, data = load_run(trial.output(folder)), trial.data_path(folder)
    # The run's own problem, which a report without the first command's --set must not change.
    identity = ascii((problem_key(run), data and str(data.absolute()), trial.read_options))
    path = folder / "minimum" / f"{hashlib.sha256(identity.encode()).hexdigest()[:12]}.h5"
    make_folder(path.parent)
    if verbose:
        print("\nsolving for f*", flush=True)
    request = Request(
        settings=Settings(**run.defining, method="lockstep"),
        data=str(data),
        read_options=trial.read_options,
        output=path,
        resume=True,
        simulation=Simulation(agents=1),
        verbose=verbose,
        interrupted=signalled,
    )
    reason = solve(request, Team()).ending.attributes["stop_reason"]
    if reason not in ("converged", "stalled", "interrupted"):
        raise MpibcdError(f"the solve for f* in {path} ended as {reason}: pass --set minimum=VALUE")
    return None if reason == "interrupted" else path


def write_results(
    job: Job, trials: Sequence[Trial], folder: Path, minimum: float | Path | None, force: bool
) -> str:
    """Write everything into `folder`, and return the table as text."""
    paths = [trial.output(folder) for trial in trials]
    inputs = [job.path, *filter(None, (trial.data_path(folder) for trial in trials))]
    for name in (REPORT, SUMMARY, *FIGURE_FILES):
        check_output(folder / name, force, inputs)
    write_report(
        paths,
        folder / REPORT,
        figures=folder / FIGURES,
        minimum=minimum,
        title=job.title,
        force=force,
    )
    histories = with_minima([load_run(path) for path in paths], minimum)
    from mpibcd.experiments.figures import job_figure
    from mpibcd.report.figures import drawing

    with drawing():
        figure = job_figure(job, trials, histories)
        for name in FIGURE_FILES:
            with replacing(folder / name) as partial:
                figure.savefig(partial, dpi=130)
    rows = [_row(job, *pair) for pair in zip(trials, histories, strict=True)]
    cells = [list(rows[0]), *(row.values() for row in rows)]
    write_csv(folder / SUMMARY, (list(map(spreadsheet_safe, line)) for line in cells))
    return _aligned(rows, [*(job.varied or ["run"]), "stop_reason", "ticks", "objective", "rate"])


def _row(job: Job, trial: Trial, history: Convergence) -> dict[str, Any]:
    run, fit = history.run, history.fit()
    return {
        "run": trial.name,
        **{key: trial.point.get(key, job.fixed.get(key)) for key in job.varied},
        "stop_reason": run.stop_reason,
        "ticks": run.ticks,
        "objective": run.objective,
        "gradient_norm": run.gradient_norm,
        "minimum": history.minimum.value,
        "rate": fit and fit.rate,
        "r_squared": fit and fit.r_squared,
        "seconds": run.attributes["seconds"],
    }


def _aligned(rows: Sequence[dict[str, Any]], names: Sequence[str]) -> str:
    def text(name: str, value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.{3 if name == 'rate' else 10}g}"
        return "–" if value is None else str(value)

    lines = [list(names), *([text(name, row[name]) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
