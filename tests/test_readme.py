"""The README's examples run as written, and the manual's links lead somewhere."""

import re
import subprocess

from support import ROOT, environment, launcher, python


def examples(language):
    blocks = re.findall(f"```{language}\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert blocks
    return "".join(blocks)


def test_the_shell_examples(tmp_path):
    launcher(2)
    command = ["timeout", "280", "bash", "-ec", examples("sh")]
    done = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len((tmp_path / "labels.txt").read_text().split()) == 5000
    assert "simulated" in (tmp_path / "report.html").read_text()


def test_the_python_example():
    printed = [python("-c", examples("python"), ranks=ranks).stdout for ranks in (None, 2)]
    assert [text.count("converged") for text in printed] == [1, 2]


def test_links_and_figures_exist():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    links = [
        page.parent / target
        for page in pages
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    ]
    assert len(links) > 10 and [link for link in links if not link.exists()] == []
