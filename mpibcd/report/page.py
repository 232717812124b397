"""One self-contained HTML page about one run or many, and its figures as files."""

import base64
import importlib.util
import io
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from mpibcd import __version__
from mpibcd.checks import checked
from mpibcd.errors import InputError, MpibcdError
from mpibcd.outputs import check_output, replacing
from mpibcd.registry import METHODS
from mpibcd.report import tables
from mpibcd.report.convergence import Convergence, best_of, problem_key, with_minima
from mpibcd.report.labels import data_name, labels
from mpibcd.report.model import model_view
from mpibcd.report.summary import summary
from mpibcd.runfile.run import Run, load_run
from mpibcd.verification.audit import audit

FORMATS = {"png": "image/png", "pdf": "application/pdf"}
#: With more runs than this, the page leaves out the figures of single runs.
DETAILED_RUNS = 12

PathLike = str | os.PathLike[str]


class Picture:
    """A figure rendered in every format."""

    def __init__(self, name: str, caption: str, figure: Any) -> None:
        self.name, self.caption, self.content = name, caption, {}
        for suffix in FORMATS:
            figure.savefig(buffer := io.BytesIO(), format=suffix, dpi=200)
            figure.set_layout_engine("none")
            self.content[suffix] = buffer.getvalue()

    def address(self, suffix: str) -> str:
        """The figure as a data URL."""
        return f"data:{FORMATS[suffix]};base64,{base64.b64encode(self.content[suffix]).decode()}"


@dataclass(frozen=True)
class Section:
    """A part of the page that another feature supplies."""

    heading: str
    text: str
    pictures: Sequence[Picture]
    table: tables.Table


def require_report_extra() -> None:
    """Raise, saying what to install, unless figures and pages can be made."""
    missing = [name for name in ("matplotlib", "jinja2") if not importlib.util.find_spec(name)]
    if missing:
        raise MpibcdError(
            f"reports need {' and '.join(missing)}: run pip install '.[report]', "
            f"or pip install {' '.join(missing)}"
        )


def write_report(
    paths: Sequence[PathLike],
    output: PathLike,
    *,
    figures: PathLike | None = None,
    formats: Iterable[str] = tuple(FORMATS),
    minimum: float | PathLike | None = None,
    title: str | None = None,
    force: bool = False,
    sections: Callable[[Sequence[Run]], Sequence[Section]] | None = None,
) -> list[Path]:
    """Write the page, and each figure into the folder `figures` if given. Returns the files.

    `minimum` is f*, or the path of a converged run of the same problem. `sections` adds to
    the page, after its opening.
    """
    require_report_extra()
    output = Path(output)
    formats = [checked("a figure's format", each, str, choices=FORMATS) for each in formats]
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    if not paths:
        raise InputError("a report needs at least one run")
    if figures is not None and Path(figures).exists() and not Path(figures).is_dir():
        raise InputError(f"{figures} is not a folder, so figures cannot be written into it")
    runs = [load_run(path) for path in paths]
    inputs = [run.path for run in runs] + [Path(run.setting("data_path") or "") for run in runs]
    check_output(output, force, inputs)
    histories = with_minima(runs, minimum)

    from mpibcd.report.figures import drawing

    with drawing():
        overview, details = _pictures(histories)
        added = sections(runs) if sections else ()
    files = {output: _page(histories, overview, details, added, title).encode(errors="replace")}
    if figures is not None:
        Path(figures).mkdir(parents=True, exist_ok=True)
        for picture in chain(overview, *details, *(section.pictures for section in added)):
            for suffix in formats:
                files[Path(figures, f"{picture.name}.{suffix}")] = picture.content[suffix]
    for path in files:
        check_output(path, force, inputs)
    for path, content in files.items():
        with replacing(path) as partial:
            partial.write_bytes(content)
    return list(files)


def _pictures(histories: Sequence[Convergence]) -> tuple[list[Picture], list[list[Picture]]]:
    """The figures of all runs together, and those of each run."""
    from mpibcd.report import figures

    runs = [history.run for history in histories]
    seconds = "The gap against solver time, set-up included."
    if any(run.attributes.get("engine") == "simulator" for run in runs):
        seconds += " A simulated run's seconds are those of one process doing every agent's work."
    if any(run.setting("sweep_seconds") for run in runs):
        seconds += " The timing is emulated: sweeps were padded by sleep."
    ticks = (
        "The gap against ticks. Linear convergence is a straight line. A curve ends where its gap "
        "is lost in rounding."
    )
    if not any((history.gaps < history.gaps[0] / 10).any() for history in histories):
        ticks += " No gap here falls tenfold, and over so short a range any curve looks straight."
    norms = "The gradient norm at the true state, which does not depend on f*."
    overview = [
        Picture("gap-ticks", ticks, figures.gap_figure(histories)),
        Picture("gap-seconds", seconds, figures.gap_figure(histories, "seconds")),
        Picture("gradient-ticks", norms, figures.gradient_figure(runs)),
    ]
    tags = [f"-{number}" for number in range(1, len(runs) + 1)] if len(runs) > 1 else [""]
    few = len(runs) <= DETAILED_RUNS
    return overview, [
        _details(run, tag) if few else [] for run, tag in zip(runs, tags, strict=True)
    ]


def _details(run: Run, tag: str) -> list[Picture]:
    from mpibcd.report import figures

    allowed = f"B = {run.staleness} allows {run.staleness - 1}."
    if METHODS[run.method].carries_late_ranks:
        caption = (
            "Which point each rank contributed at each tick. Age 0 is the newest, an older one was "
            f"carried forward, and blank is none yet. {allowed}"
        )
        delays = Picture(f"contributions{tag}", caption, figures.contributions_figure(run))
    else:
        caption = f"Staleness by pair of agents. {allowed}"
        delays = Picture(f"staleness{tag}", caption, figures.staleness_figure(run))
    caption = (
        "The share of each agent's time spent computing and waiting. The rest went on "
        "preconditioning, sampling the true state and writing."
    )
    if run.attributes.get("engine") == "simulator":
        caption = "Simulated agents take turns to compute in one process, and never wait."
    return [delays, Picture(f"timeline{tag}", caption, figures.timeline_figure(run))]


def _page(
    histories: Sequence[Convergence],
    overview: Sequence[Picture],
    details: Sequence[Sequence[Picture]],
    sections: Sequence[Section],
    title: str | None,
) -> str:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = tables.number
    runs = [history.run for history in histories]
    problems: dict[str, list[Convergence]] = {}
    for history in histories:
        problems.setdefault(problem_key(history.run), []).append(history)
    best = [best_of(group).run for group in problems.values()]
    return environment.get_template("page.html").render(
        title=title or _title(runs),
        problems=list(problems.values()),
        histories=histories,
        names=labels(runs),
        overview=overview,
        details=details,
        sections=sections,
        faults=[[each for each in audit(run) if each.outcome == "failed"] for run in runs],
        models=[model_view(run) for run in best[:DETAILED_RUNS]],
        summary=summary,
        tables=tables,
        detailed_runs=DETAILED_RUNS,
        version=__version__,
    )


def _title(runs: Sequence[Run]) -> str:
    subjects = {" on ".join(filter(None, [run.problem, data_name(run)])) for run in runs}
    count = runs[0].path.name if len(runs) == 1 else f"{len(runs)} runs"
    return f"{count}: {subjects.pop()}" if len(subjects) == 1 else count
