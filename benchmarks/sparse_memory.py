"""Peak memory of each rank when solving a wide sparse set.

    python -m benchmarks.sparse_memory [--data FILE] [--ranks 2]

Without --data it makes 200,000 rows × 1,000,000 features with 50 nonzeros a row.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py

MPIBCD = [sys.executable, "-m", "mpibcd"]
SHAPE = ["--rows", "200000", "--features", "1000000", "--nonzeros", "50"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="a data file to use instead")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--max-ticks", type=int, default=200)
    parser.add_argument("--folder", help="where the temporary files go")
    args = parser.parse_args()
    places = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    mpiexec = shutil.which("mpiexec", path=places) or sys.exit("no mpiexec found")
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        data = args.data or f"{folder}/sparse.h5"
        if not args.data:
            subprocess.run([*MPIBCD, "synth", "-o", data, *SHAPE, "--quiet"], check=True)
        print("| method | ticks | stop | objective | seconds | peak memory by rank, MB |")
        print("| --- | ---: | --- | ---: | ---: | --- |")
        for method in ("gradient", "accelerated", "lockstep"):
            output = f"{folder}/{method}.h5"
            command = [mpiexec, "-n", str(args.ranks), *MPIBCD, "solve", data, "-o", output]
            command += ["--method", method, "--max-ticks", str(args.max_ticks), "--quiet"]
            done = subprocess.run(command, capture_output=True, text=True)
            if done.returncode:
                sys.exit(done.stderr)
            with h5py.File(output) as run:
                peaks = [run[f"ranks/{rank}"].attrs["peak_memory"] for rank in range(args.ranks)]
                print(
                    f"| {method} | {run.attrs['ticks']} | {run.attrs['stop_reason']} "
                    f"| {run['solution/objective'][()]:.6f} | {run.attrs['seconds']:.1f} "
                    f"| {', '.join(f'{peak / 1e6:.0f}' for peak in peaks)} |"
                )


if __name__ == "__main__":
    main()
