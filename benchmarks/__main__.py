"""Run benchmarks and rewrite their sections of the pages in docs/. Keep the machine idle."""

import re
import subprocess
import sys

from benchmarks.common import FIGURES, parser

BENCHMARKS = (
    "time_to_gap",
    "l1",
    "path",
    "update_cost",
    "multinomial",
    "stragglers",
    "verdict_cost",
    "verify_cost",
    "startup",
    "convert",
    "mixed_table",
    "doctor_memory",
    "traffic",
    "cost_model",
    "splitting_rows",
)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    args = options.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    pages = {
        name: page
        for page in FIGURES.parent.glob("*.md")
        for name in re.findall(r"<!-- /(\w+) -->", page.read_text())
    }
    if missing := [name for name in args.only if name not in pages]:
        options.error(f"no page in docs/ has a section <!-- {missing[0]} --> for the results")
    for name in args.only:
        command = [sys.executable, "-m", f"benchmarks.{name}", "--folder", str(args.folder)]
        result = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        print(result)
        page, start, end = pages[name], f"<!-- {name} -->\n", f"<!-- /{name} -->"
        before, after = re.split(f"{start}.*?{end}", page.read_text(), flags=re.DOTALL)
        page.write_text(f"{before}{start}{result.strip()}\n{end}{after}")


if __name__ == "__main__":
    main()
