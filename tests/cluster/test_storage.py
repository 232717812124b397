"""A solve on storage that is full, read-only, without locks, or shared with another job."""

import signal
import sys

from cluster.runs import (
    ENDLESS,
    assert_continues,
    assert_verifies,
    contents,
    litter,
    saved_ticks,
    solving,
    while_alive,
)
from cluster.sandbox import sandbox, wait_until
from support import finish, launcher, mpibcd


def solve_words(data, path):
    return [*launcher(2), sys.executable, "-m", "mpibcd", "solve", data.path, "-o", path]


def test_a_full_disk_ends_the_job_and_keeps_the_last_checkpoint(data, tmp_path):
    disk = tmp_path / "disk"
    with sandbox(tmp_path, "mkdir disk; mount -t tmpfs -o size=8m tmpfs disk") as box:
        path = box.outside(disk / "run.h5")
        words = [*solve_words(data, disk / "run.h5"), *ENDLESS, "--resume"]
        job = box.start(*words, "--checkpoint-every", 0.2)
        while_alive(job, lambda: saved_ticks(path) > 0, "a checkpoint")

        def fill():
            box.run(
                "dd", "if=/dev/zero", f"of={disk}/filler", "conv=notrunc", "oflag=append", code=1
            )
            return job.poll() is not None

        # Each checkpoint frees the space of the one before, so once is not enough.
        wait_until(fill, "the job to end")
        message = finish(job, code=1).stderr
        assert "No space left" in message and "run.h5" in message and "Traceback" not in message
        checkpoint = contents(path)
        assert_verifies(path)

        fill()
        assert "No space left" in box.run(*words, code=2).stderr
        path.with_name("filler").unlink()
        box.run(*words, "--max-ticks", checkpoint["ticks"] + 20)
        assert_continues(checkpoint, contents(path))
        assert_verifies(path)
        assert not litter(path)


def test_an_unwritable_folder_is_found_before_the_data_is_read(data, tmp_path):
    unreadable = tmp_path / "unreadable.txt"
    unreadable.write_text("1 1:0.5\n-1 1:oops\n")
    with sandbox(tmp_path, "mkdir disk; mount -t tmpfs -o ro tmpfs disk") as box:
        words = [*launcher(2), "mpibcd", "solve", unreadable, "-o", "disk/run.h5"]
        message = box.run(*words, code=2).stderr
    assert message.count("disk: Read-only file system") == 1


def test_a_mount_without_locks_solves_and_resumes(data, path, refused_locks):
    words = ["solve", data.path, "-o", path, "--resume", "--tol", 1e-8]
    mpibcd(*words, "--max-ticks", 3, ranks=2, env=refused_locks)
    assert mpibcd(*words, ranks=2, env=refused_locks).stderr.count("refuses file locks") == 1
    mpibcd("verify", path, env=refused_locks)
    data.assert_solved(path)
    assert not litter(path)


def test_a_second_job_on_one_path_is_refused_and_harms_nothing(data, path):
    words = [data.path, "-o", path, *ENDLESS, "--checkpoint-every", 0.2]
    with solving(*words) as first:
        while_alive(first, lambda: saved_ticks(path) > 0, "a checkpoint")
        before = contents(path)
        message = mpibcd("solve", *words, "--resume", ranks=2, code=2).stderr
        assert message.count(f"another job (process {first.pid} ") == 1
        assert "running" in mpibcd("status", path).stdout
        first.send_signal(signal.SIGTERM)
        finish(first, code=75)
    assert_continues(before, contents(path))
    assert_verifies(path)
    assert not litter(path)
