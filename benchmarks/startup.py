"""How long short commands take as whole processes, once the kernels are cached."""

import subprocess
import sys
import time
from statistics import median

from benchmarks.common import data_file, parser, solve, table


def help_seconds(*words: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "mpibcd", *words], check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    small = data_file(parser(__doc__).parse_args().folder, "small")
    commands = {
        "`mpibcd --help`": lambda: help_seconds("--help"),
        "`mpibcd solve --help`": lambda: help_seconds("solve", "--help"),
        "`solve` of 1000 × 50 on 1 rank": lambda: solve(small, ranks=1)[1],
        "`solve` of 1000 × 50 on 2 ranks": lambda: solve(small, ranks=2)[1],
    }
    rows = [[name, f"{median(run() for _ in range(7)):.2f}"] for name, run in commands.items()]
    print(table(["command", "seconds"], rows))


if __name__ == "__main__":
    main()
