"""How long `mpibcd verify` takes beside the solve that it checks, both as whole processes."""

import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import L2, data_file, launcher, parser, table
from mpibcd.runfile.run import load_run

#: The ranks and flags of each solve. The first is the paper's.
JOBS = {
    "`gradient`, B = 10, 300 ticks": (
        20,
        "--method gradient --step 1e-3 --staleness 10 --delay-messages --tol 0 --max-ticks 300",
    ),
    "`lockstep` to its default stop": (2, "--method lockstep"),
}


def timed(*words: object) -> tuple[float, str]:
    """The seconds that a command takes, and what it prints."""
    began = time.perf_counter()
    said = subprocess.check_output(list(map(str, words)), text=True, timeout=3600)
    return time.perf_counter() - began, said


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--set", choices=["dense40k", "dense400k"], default="dense400k")
    args = options.parse_args()
    data, rows = data_file(args.folder, args.set), []
    for name, (ranks, flags) in JOBS.items():
        with TemporaryDirectory(dir=args.folder) as folder:
            run = Path(folder, "run.h5")
            words = ["solve", data, "-o", run, "--l2", L2, "--quiet", *flags.split()]
            solve, _ = timed(*launcher(ranks), "-m", "mpibcd", *words)
            verify, said = timed(sys.executable, "-m", "mpibcd", "verify", run)
            updates = sum(len(log.tick) for log in load_run(run).ranks)
        times = f"{solve:.1f}", f"{verify:.1f}", f"{verify / solve:.2f}"
        rows.append([name, ranks, updates, *times, said.splitlines()[-1]])
    header = ["run", "ranks", "updates", "solve, s", "verify, s", "verify ÷ solve", "result"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
