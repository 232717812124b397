"""Run jobs in a folder of their own."""

import signal

import pytest

from mpibcd.cli.main import main

SMALL = """
engine = "simulator"
ranks = 3
method = "gradient"
max_ticks = 40
tol = 0

[synth]
rows = 50
features = 7

[sweep]
schedule = ["messages", "updates"]
staleness = [2, 5]
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The current folder, which holds small.toml."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path


@pytest.fixture
def job(home, monkeypatch, capfd):
    """`mpibcd job WORDS...` in this process, with keywords as overrides. Returns its output."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr("mpibcd.cli.running.limit_threads", lambda: None)

    def run(*words, code=0, **overrides):
        sets = [f"--set={key}={value}" for key, value in overrides.items()]
        returned = main(["job", *map(str, words), *sets])
        output = capfd.readouterr()
        assert returned == code, output
        return output

    return run
