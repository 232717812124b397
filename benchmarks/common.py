"""The data sets, the float64 judge of every solver, and how mpibcd is launched."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from mpibcd.data.sets.fashion_mnist import prepare_fashion_mnist
from mpibcd.data.store.tile import load_tile
from mpibcd.data.synth import synthesize
from mpibcd.parallel.team import Team
from mpibcd.runfile.run import Run, load_run

L2 = 0.01
GAP = 1e-6
FIGURES = Path(__file__).resolve().parent.parent / "docs" / "figures"

TITLES = {
    "like100k": "synth --like epsilon, 100,000 × 2000",
    "like400k": "synth --like epsilon, 400,000 × 2000",
    "fashion": "Fashion-MNIST, 60,000 × 784",
    "dense100k": "plain synth, 100,000 × 2000",
    "sparse": "synthetic sparse, 200,000 × 1,000,000",
}
_SYNTHETIC: dict[str, dict[str, Any]] = {
    "like100k": {"rows": 100_000, "features": 2000, "like": "epsilon"},
    "like400k": {"rows": 400_000, "features": 2000, "like": "epsilon"},
    "dense40k": {"rows": 40_000, "features": 2000},
    "dense100k": {"rows": 100_000, "features": 2000},
    "dense400k": {"rows": 400_000, "features": 2000},
    "narrow400k": {"rows": 400_000, "features": 200},
    "tall80k": {"rows": 80_000, "features": 400},
    "small": {"rows": 1000, "features": 50},
    "sparse": {"rows": 200_000, "features": 1_000_000, "nonzeros": 50},
}


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--folder", type=Path, default=Path("out/benchmarks"), help="for data")
    return options


def data_file(folder: Path, name: str) -> Path:
    """The prepared set `name`, made on first use."""
    path = folder / f"{name}.h5"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        if name == "fashion":
            prepare_fashion_mnist(path)
        else:
            synthesize(path, **_SYNTHETIC[name])
    return path


def load(path: Path) -> tuple[Any, Any]:
    """X and y, whole."""
    share = load_tile(path, None, Team())
    return share.columns, share.targets


def launcher(ranks: int) -> list[str]:
    """The words that start Python on `ranks` ranks."""
    beside = Path(sys.executable).with_name("mpiexec")
    return [str(beside) if beside.exists() else "mpiexec", "-n", str(ranks), sys.executable]


def solve(
    data: Path, *flags: object, ranks: int = 2, checkout: Path | None = None
) -> tuple[Run, float]:
    """A run of `mpibcd solve`, or of another `checkout`'s, and the whole command's seconds."""
    with TemporaryDirectory(dir=data.parent) as folder:
        output = Path(folder, "run.h5").resolve()
        words = ["-m", "mpibcd", "solve", data.resolve(), "-o", output, "--l2", L2, "--quiet"]
        command = [*launcher(ranks), *map(str, [*words, *flags])]
        began = time.perf_counter()
        subprocess.run(command, check=True, timeout=3600, cwd=checkout)
        seconds = time.perf_counter() - began
        return load_run(output), seconds


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


class Judge:
    """The objective in float64, computed outside every solver."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.X, self.y = load(path)
        self.ridge = L2 / len(self.y)

    def _chunks(self, dense_rows: int = 128) -> Iterator[tuple[Any, Any]]:
        rows = dense_rows if isinstance(self.X, np.ndarray) else 50_000
        for first in range(0, len(self.y), rows):
            yield self.X[first : first + rows].astype(np.float64), self.y[first : first + rows]

    def objective(self, x: Any) -> float:
        """f(x)."""
        loss = sum(np.logaddexp(0, -y * (X @ x)).sum() for X, y in self._chunks())
        return float(loss / len(self.y) + self.ridge / 2 * x @ x)

    def relative(self, objective: Any) -> Any:
        """(f - f*) / (f(0) - f*)."""
        return (objective - self.minimum) / (np.log(2) - self.minimum)

    def gap(self, x: Any) -> float:
        """The relative gap at `x`."""
        return float(self.relative(self.objective(np.asarray(x, np.float64).ravel())))

    @cached_property
    def minimum(self) -> float:
        """f*, by Newton's method, until strong convexity proves it to within 1e-12."""
        note = self.path.with_suffix(".minimum.json")
        if note.exists() and note.stat().st_mtime > self.path.stat().st_mtime:
            return float(json.loads(note.read_text()))
        x = solve(self.path, "--method", "lockstep", "--dtype", "float64", "--tol", 1e-9)[0].x
        for _ in range(10):
            slopes = sum(X.T @ (-y * expit(-y * (X @ x))) for X, y in self._chunks())
            gradient = slopes / len(self.y) + self.ridge * x
            if gradient @ gradient / (2 * self.ridge) < 1e-12:
                note.write_text(json.dumps(self.objective(x)))
                return self.objective(x)
            x = x - self._newton_step(x, gradient)
        raise RuntimeError(f"Newton's method did not settle on {self.path}")

    def _newton_step(self, x: Any, gradient: Any) -> Any:
        def rooted(X: Any) -> Any:
            chances = expit(X @ x)
            return X * np.sqrt(chances * (1 - chances) / len(self.y))[:, None]

        if isinstance(self.X, np.ndarray):
            hessian = sum(A.T @ A for A in (rooted(X) for X, _ in self._chunks(20_000)))
            return np.linalg.solve(hessian + self.ridge * np.eye(len(x)), gradient)
        A = rooted(self.X.astype(np.float64)).tocsr()
        product = LinearOperator((len(x), len(x)), lambda v: A.T @ (A @ v) + self.ridge * v)
        return cg(product, gradient, rtol=1e-6)[0]
