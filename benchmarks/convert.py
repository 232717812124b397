"""Time `mpibcd prepare` on Epsilon-format text, against scikit-learn's reader.

    python -m benchmarks.convert [--gigabytes 1.2] [--folder DIR]
    python -m benchmarks.convert --against CHECKOUT
    python -m benchmarks.convert --widths

Rates are of uncompressed text, and those of `prepare` time the whole command: start-up, parsing,
writing and the final flush to disk. The text repeats a block of synthetic rows. Each copy is
compressed as a stream of its own, so the repetition does not help the compressors.

With `--against`, it instead times `prepare` without start-up, on LIBSVM text and on three CSV
tables, in turns with another checkout of this package. With `--widths`, it times tables of some
columns and of ten times as many, and fails if those cost over twelve times as much. Each such
figure is the best of five.
"""

import argparse
import bz2
import gzip
import lzma
import os
import random
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BLOCK_ROWS, FEATURES = 200, 2000


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_bytes: int


def measure(*words: object) -> tuple[Cost, str]:
    """What `python WORDS...` costs, and what it prints."""
    began = time.perf_counter()
    command = [sys.executable, *map(str, words)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        printed = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {process.args!r}")
    seconds = time.perf_counter() - began
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024), printed


# Made in another process: a child's peak memory starts from its parent's.
_MAKE_BLOCK = f"""
from mpibcd.data.synth import synthetic_arrays
for row, label in zip(*synthetic_arrays({BLOCK_ROWS}, {FEATURES})):
    print(int(label), *(f"{{at}}:{{value:.6g}}" for at, value in enumerate(row.tolist(), 1)))
"""
_READ = """
import sys, time
from {} import {} as read
read(sys.argv[1])
began, cpu = time.perf_counter(), time.process_time()
read(sys.argv[2])
print(time.perf_counter() - began, time.process_time() - cpu)
"""
_PREPARE = """
import sys, time
from mpibcd.data.prepare import prepare
for source in sys.stdin:
    began = time.perf_counter()
    prepare(source.strip(), source.strip() + ".h5", force=True)
    print(time.perf_counter() - began, flush=True)
"""
#: The size of each text that two checkouts are compared on, and the turns that each has.
COMPARED_BYTES, TURNS = 50_000_000, 5
WORDS = ["red", "green", "blue", "teal"]


def repeat(path: Path, content: bytes, copies: int) -> Path:
    with path.open("wb") as file:
        file.writelines([content] * copies)
        file.flush()
        os.fsync(file.fileno())
    return path


def read(module: str, function: str, warm_up: Path, source: Path) -> Cost:
    """The cost of one call that parses `source`, without start-up."""
    whole, printed = measure("-c", _READ.format(module, function), warm_up, source)
    seconds, cpu_seconds = map(float, printed.split())
    return Cost(seconds, cpu_seconds, whole.peak_bytes)


def convert(source: Path, copies: int) -> Cost:
    output = source.with_suffix(".h5")
    cost, printed = measure("-m", "mpibcd", "prepare", source, "-o", output, "--dtype", "float32")
    if f"{copies * BLOCK_ROWS:,} rows × {FEATURES:,} features" not in printed:
        sys.exit(f"unexpected result: {printed}")
    output.unlink()
    return cost


def table_block(columns: int) -> bytes:
    """About 2 MB of CSV rows, each a label and `columns` numbers."""
    draw = random.Random(0)
    rows = ([draw.gauss() for _ in range(columns)] for _ in range(200_000 // columns))
    return "".join(
        f"{int(r[0] > r[1])},{','.join(map('{:.6g}'.format, r))}\n" for r in rows
    ).encode()


def wide_table(cells: list[str], columns: int, rows: int) -> bytes:
    """CSV with a header, a label, a number, and `columns` more that are drawn from `cells`."""
    draw = random.Random(0)
    lines = [["label", "a", *(f"c{at}" for at in range(columns))]]
    lines += [
        [f"{at % 2}", f"{draw.random():.3f}", *draw.choices(cells, k=columns)] for at in range(rows)
    ]
    return "".join(",".join(line) + "\n" for line in lines).encode()


def widths(folder: Path) -> None:
    """Print what ten times the columns cost."""
    from mpibcd.data.prepare import prepare

    def seconds(*shape: Any) -> float:
        source, turns = repeat(folder / "wide", wide_table(*shape), 1), []
        for _ in range(TURNS):
            began = time.perf_counter()
            prepare(source, folder / "wide.h5", force=True)
            turns.append(time.perf_counter() - began)
        return min(turns)

    numbers = [f"{at / 7:.5g}" for at in range(-500, 500)]
    print("| columns of | rows | columns | seconds | with ten times the columns | ratio |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    worst = 0.0
    for name, cells, rows, columns in (
        ("numbers", numbers, 1000, 2000),
        ("words", WORDS, 1000, 500),
        ("nothing", [""], 1000, 1000),
    ):
        few, many = (seconds(cells, count, rows) for count in (columns, 10 * columns))
        print(f"| {name} | {rows:,} | {columns:,} | {few:.2f} | {many:.2f} | {many / few:.1f} |")
        worst = max(worst, many / few)
    if worst > 12:
        sys.exit("ten times the columns cost over twelve times the time")


def compare(other: Path, libsvm: bytes, folder: Path) -> None:
    """Print the rates of this checkout and of `other`, side by side."""
    blocks = {"LIBSVM, 2000 features": libsvm}
    blocks |= {f"CSV, {columns} features": table_block(columns) for columns in (500, 10)}
    blocks = {name: block * (COMPARED_BYTES // len(block)) for name, block in blocks.items()}
    blocks["CSV, 10 columns of words"] = wide_table(WORDS, 10, 200_000)
    print("| text | the other checkout, MB/s | this one, MB/s | ratio |")
    print("| --- | ---: | ---: | ---: |")
    with ExitStack() as stack:
        # With -c, Python imports from its working folder first.
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(
                subprocess.Popen([sys.executable, "-c", _PREPARE], cwd=root, **pipes)
            )
            for root in (other, Path(__file__).resolve().parent.parent)
        ]

        def seconds(worker: Any, source: Path) -> float:
            print(source.resolve(), file=worker.stdin, flush=True)
            return float(worker.stdout.readline())

        for name, block in blocks.items():
            source = repeat(folder / "text", block, 1)
            turns = [[seconds(worker, source) for worker in workers] for _ in range(TURNS)]
            theirs, ours = (
                source.stat().st_size / 1e6 / min(own) for own in zip(*turns, strict=True)
            )
            print(f"| {name} | {theirs:.0f} | {ours:.0f} | {ours / theirs:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=1.2, help="size of the large file")
    parser.add_argument("--folder", help="where the temporary files go")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="compare with it instead")
    parser.add_argument("--widths", action="store_true", help="time ever wider tables instead")
    args = parser.parse_args()
    if args.widths:
        with tempfile.TemporaryDirectory(dir=args.folder) as folder:
            return widths(Path(folder))
    block = measure("-c", _MAKE_BLOCK)[1].encode()
    tenth = max(1, round(args.gigabytes * 1e8 / len(block)))
    results = {}
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        if args.against:
            return compare(args.against, block, Path(folder))
        warm_up = repeat(Path(folder, "warm-up"), block, 1)
        convert(warm_up, 1)
        small = repeat(Path(folder, "small"), block, tenth)
        theirs = read("sklearn.datasets", "load_svmlight_file", warm_up, small)
        ours = read("mpibcd.data.store.tile", "describe", warm_up, small)
        baseline = tenth * len(block) / theirs.seconds
        results["scikit-learn, reading only"] = tenth, theirs
        results["mpibcd, reading only"] = tenth, ours
        results["prepare, plain, a tenth"] = tenth, convert(small, tenth)
        large = repeat(Path(folder, "large"), block, 10 * tenth)
        results["prepare, plain"] = 10 * tenth, convert(large, 10 * tenth)
        large.unlink()
        for name, content in (
            ("gzip", gzip.compress(block, 6)),
            ("xz", lzma.compress(block)),
            ("bzip2", bz2.compress(block)),
        ):
            packed = repeat(Path(folder, name), content, 2 * tenth)
            results[f"prepare, {name}"] = 2 * tenth, convert(packed, 2 * tenth)
    print("| reader | text, MB | seconds | CPU seconds | MB/s | × scikit-learn | peak memory, MB |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    for name, (copies, cost) in results.items():
        size = copies * len(block)
        rate = size / cost.seconds
        print(
            f"| {name} | {size / 1e6:.0f} | {cost.seconds:.1f} | {cost.cpu_seconds:.1f} "
            f"| {rate / 1e6:.0f} | {rate / baseline:.1f} | {cost.peak_bytes / 1e6:.0f} |"
        )


if __name__ == "__main__":
    main()
