"""Gaps, rates, labels and the page."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import h5py
import matplotlib
import numpy as np
import pytest
from analysis.runs import Bowl, classes, simulate, write_data
from sklearn.linear_model import LogisticRegression
from support import OPTIMA, python, shared

import mpibcd
from mpibcd.errors import InputError
from mpibcd.report import figures
from mpibcd.report.convergence import Convergence, with_minima
from mpibcd.report.labels import labels
from mpibcd.report.model import model_view
from mpibcd.report.page import write_report
from mpibcd.report.summary import summary
from mpibcd.runfile.run import load_run


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    data = write_data(folder / "<img src=x>$^$.h5", *classes())
    return [simulate(folder / f"b{bound}.h5", data, staleness=bound) for bound in (2, 8)]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_escapes_users_text(paths, tmp_path):
    title = "<script>alert(1)</script>"
    output, folder = tmp_path / "r.html", tmp_path / "figures"
    output.write_text("an older page")
    words = ("-o", output, "--figures", folder, "--title", title, "--force")
    without(["mpi4py"], "report", *paths, *words)
    page, files = Page(output), list(folder.iterdir())
    assert "script" not in page.tags and page.tags.count("img") == 7
    assert title in page.text and "<img src=x>" in page.text
    assert "B = 8" in page.text and "Newton's method" in page.text
    assert all(address.startswith(("data:", "#")) for address in page.addresses)
    embedded = {base64.b64decode(a.partition(",")[2]) for a in page.addresses if a[0] != "#"}
    assert len(files) == 14 and {file.read_bytes() for file in files} == embedded
    assert all(file.read_bytes()[1:4] == file.suffix[1:].upper().encode() for file in files)


@pytest.mark.parametrize("name", OPTIMA)
def test_the_minimum_of_an_unconverged_run_is_found_from_its_data(tmp_path, name):
    path = simulate(tmp_path / "run.h5", shared(name), l2=0.01, max_ticks=3, dtype="float64")
    (history,) = with_minima([load_run(path)])
    assert history.minimum.value == pytest.approx(OPTIMA[name][0.01], abs=2e-12)


def test_without_data_the_source_of_the_minimum_is_owned_up_to(tmp_path):
    data = write_data(tmp_path / "data.h5", *classes())
    short = load_run(simulate(tmp_path / "short.h5", data))
    solved = load_run(simulate(tmp_path / "solved.h5", data, method="lockstep"))
    other = load_run(simulate(tmp_path / "other.h5", data, l2=0.1, method="lockstep"))
    data.unlink()
    assert "did not converge" in with_minima([short])[0].minimum.source
    minima = [history.minimum.value for history in with_minima([short, solved, other])]
    assert minima == [solved.objective, solved.objective, other.objective]
    assert with_minima([short], solved)[0].gaps[-1] == short.objective - solved.objective
    for wrong, message in ((other, "another problem"), (0.69, "cannot be"), (np.nan, "cannot be")):
        with pytest.raises(InputError, match=message):
            with_minima([short], wrong)


def test_the_fitted_rate_is_that_of_the_slowest_eigenvalue(tmp_path):
    settings = {"problem": "runs:Bowl", "staleness": 1, "step": 2.0, "tol": 0, "sample_every": 10}
    path = simulate(tmp_path / "r.h5", request={"objective": Bowl(0.01)}, max_ticks=400, **settings)
    (history,) = with_minima([load_run(path)])
    assert history.fit().rate == pytest.approx(-2 * np.log(1 - 2.0 * 0.01), rel=1e-6)
    assert history.theorem_rate() == pytest.approx(-np.log(1 - 2.0 * 0.01))
    (axes,) = figures.gap_figure([history]).axes
    with h5py.File(path) as file:
        assert np.array_equal(axes.lines[0].get_ydata(), file["trajectory/objective"])
    assert axes.get_yscale() == "log"


def test_the_page_opens_with_the_result_and_names_the_models_features(tmp_path):
    random = np.random.default_rng(0)
    rows = random.normal(size=(200, 3))
    answers = np.where(rows @ [0.5, -3, 1.5] + random.logistic(size=200) > 0, "yes", "no")
    lines = [",".join(map(str, [*row, label])) for row, label in zip(rows, answers, strict=True)]
    data = tmp_path / "table.csv"
    data.write_text("\n".join(["age,<i>dose,mass,label", *lines]))
    path = tmp_path / "run.h5"
    mpibcd.solve(data, output=path, label_column="label", method="lockstep", tol=1e-10)
    best = LogisticRegression(fit_intercept=False, tol=1e-12).fit(rows, answers)
    page = Page(write_report([path], tmp_path / "r.html")[0])
    text = " ".join(page.text.split())
    assert "A logistic model of table.csv, with 200 rows × 3 features and λ = 1: lockstep" in text
    assert re.search(r"which is at most \S+e-1\d above the minimum", text)
    age, dose, mass = (f"{value:.4g}" for value in best.coef_[0])
    assert f"<i>dose {dose} mass {mass} age {age}" in text and "i" not in page.tags
    assert f"training {best.score(rows, answers):.4g}" in text
    assert all(f"{symbol}: the" in text for symbol in ("n", "B", "γ", "set-up", "iterating"))
    assert " – " not in text and "theorem's rate" not in text

    assert "training" in repr(model_view(load_run(path)).metrics())
    data.write_text(data.read_text().replace("yes", "no", 1))
    assert "training" not in repr(model_view(load_run(path)).metrics())


@pytest.mark.parametrize(
    ("settings", "metric"),
    [
        ({"problem": "multinomial", "intercept": True}, "accuracy"),
        ({"problem": "poisson"}, "RMSE"),
        ({"problem": "squared-hinge", "positive": [2]}, "AUC"),
        ({"l1": 8.0, "l2": 0, "positive": [2]}, "log-loss"),
    ],
    ids=["multinomial", "poisson", "squared-hinge", "l1"],
)
def test_every_kind_of_model_is_shown(tmp_path, settings, metric):
    random = np.random.default_rng(0)
    rows = random.normal(size=(90, 3))
    targets = np.digitize(rows[:, 1] + random.normal(size=90) / 2, [-0.5, 0.5])
    data = tmp_path / "table.csv"
    np.savetxt(data, np.c_[rows, targets], "%g", ",", header="a,b,c,label", comments="")
    path = tmp_path / "run.h5"
    mpibcd.solve(data, output=path, label_column="label", method="lockstep", **settings)
    view = model_view(load_run(path))
    largest, coefficients = view.coefficients().rows, mpibcd.load_model(path).coefficients
    assert largest[0]["feature"] == "b" and len(largest) == np.count_nonzero(coefficients)
    for row in largest:
        named = coefficients["abc".index(row["feature"])]
        named = named if row["class"] is None else named[row["class"]]
        assert float(row["coefficient"]) == pytest.approx(named, rel=1e-3)
    assert metric in view.metrics().columns and view.remarks()
    relation, gap = with_minima([view.run])[0].last_gap()
    assert relation in "=≤" and gap < 1e-7


def test_contributions_are_drawn_by_age_and_blank_before_the_first(paths):
    run = load_run(paths[1])
    tau = np.array([[0, -1, 0], [1, 0, 1], [2, 0, 1]])
    log = replace(run.ranks[0], tick=np.arange(3), tau=tau)
    figure = figures.contributions_figure(replace(run, ranks=(log,) * 3))
    assert figure.axes[0].images[0].get_array().tolist() == [[0, 0, 0], [None, 1, 2], [0, 0, 1]]


def test_the_last_gap_is_measured_or_bounded_on_the_right_side(paths):
    run = load_run(paths[0])
    (history,) = with_minima([run])
    true = run.objective - history.minimum.value
    assert history.last_gap() == ("=", true)
    guess = replace(history.minimum, value=run.objective - true / 2, error=np.inf)
    known = {name: value for name, value in run.attributes.items() if name != "gap_bound"}
    bounded, unbounded = (replace(run, attributes=known | x) for x in ({"gap_bound": 9.0}, {}))
    assert Convergence(bounded, guess).last_gap() == ("≤", 9.0)
    assert Convergence(unbounded, guess).last_gap() == ("≥", pytest.approx(true / 2))
    itself = Convergence(unbounded, replace(guess, value=run.objective))
    assert itself.last_gap() is None and "not known" in summary([itself])


def test_runs_are_labelled_by_what_differs(paths):
    first, second = map(load_run, paths)
    assert labels([first, second]) == ["B = 2", "B = 8"]
    assert labels([first]) == ["b2.h5"]
    older = replace(second, settings={k: v for k, v in second.settings.items() if k != "l1"})
    assert labels([first, older]) == ["B = 2", "B = 8"]
    stepped = replace(first, settings={**first.settings, "step": 0.5, "max_ticks": 9})
    assert labels([first, stepped, second]) == ["B = 2", "B = 2, γ = 0.5", "B = 8"]
    dollars = replace(first, attributes={**first.attributes, "data_path": "other"})
    figures.gradient_figure([first, dollars]).draw_without_rendering()


def test_any_file_name_is_drawn_as_text(paths):
    run = load_run(paths[0])
    runs = [replace(run, path=Path(name)) for name in ("_a\udce9.h5", r"$\bad{$.h5")]
    with matplotlib.rc_context({"text.usetex": True}), figures.drawing():
        figure = figures.gradient_figure(runs)
        figure.draw_without_rendering()
    assert len(figure.axes[0].get_legend().texts) == 2


def test_delays_and_time_shares_by_hand(paths):
    run = load_run(paths[0])
    log = replace(
        run.ranks[0],
        tick=np.array([4, 6]),
        tau=np.array([[4, 4, 1], [6, 5, 6]]),
        seconds=np.array([1.0, 4.0]),
        compute=np.array([0.5, 1.0]),
        wait=np.array([0.25, 1.5]),
    )
    mean, largest = figures.delays_by_pair(replace(run, ranks=(log, *run.ranks[1:])))
    assert (mean[0].tolist(), largest[0].tolist()) == ([0, 0.5, 1.5], [0, 1, 3])
    compute, wait = figures.busy_shares(log, np.arange(5.0))
    assert (compute.tolist(), wait.tolist()) == ([0.5, 0, 0, 1], [0.25, 0.5, 1, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("settings", [{"max_ticks": 0, "agents": 1}, {"step": 1e200}])
def test_empty_and_diverged_runs_get_a_page(tmp_path, settings):
    path = simulate(tmp_path / "run.h5", problem="sine", **settings)
    assert Page(write_report([path], tmp_path / "r.html")[0]).tags.count("img") == 5


def without(modules, *words, code=0):
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({modules!r})); "
        "from mpibcd.cli.main import main; sys.exit(main(sys.argv[1:]))"
    )
    return python("-c", program, *words, code=code)


def test_analysis_needs_no_mpi_and_only_reports_need_the_extra(paths, tmp_path):
    bare = ["mpi4py", "matplotlib", "jinja2"]
    without(bare, "verify", paths[0])
    without(bare, "theory", paths[0])
    without(bare, "export", paths[0], "-o", tmp_path / "r.csv")
    refused = without(bare, "report", paths[0], "-o", tmp_path / "s.html", code=1)
    assert "pip install '.[report]'" in refused.stderr and "Traceback" not in refused.stderr
