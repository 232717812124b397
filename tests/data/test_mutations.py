"""Damaged text is read or refused, and never makes a scanner leave its arrays.

For many more mutations than the test makes: python tests/data/test_mutations.py FIRST LAST
"""

import faulthandler
import os
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path
from random import Random

ROW = " ".join(f"{at}:{at / 7:.6f}" for at in range(1, 9))
SAMPLES = [
    f"1 {ROW}\n-1 qid:3 2:1e-3 9:.5 # remark\n\n1 {ROW}\n",
    "2 3\n0 1:12345678901234567890 3:-0.25\n1 2:7\n",
    "label,a,b\n0,0.123456,-12.5\n1,1e5,NA\n# remark\n1,123456789012345678,3 # odd\n0,,4\n",
    'Trial\n\nid;label;a;town\n;;kg;\n#1;yes;1.200,5;"Köln;\nNord"\n#2;no;2,25;Oslo\n',
    "0\t$5.25\t12%\t\n1\t($7)\t3%\t\n1\t$1,200.5\t0\tx\n",
    " 0  0.5 1.5\n 1 -2.25 3\n 0 1 1\n",
    "0,0.5 1.5\n1,-2 3.5\n",
    "a\n1\n\n3\n",
    "index,label\n0,1\n1,0\n2,1\n",
]
PIECES = [
    *(bytes([byte]) for byte in b'\0\t\n\r "#,;|:.-+e09%$(\x1d\x1e\xff'),
    *(b"9" * 25, b"1e999", b"nan", b'""', b"\xef\xbb\xbf", b"\xff\xfe", b"qid:", b"sep=", b"label"),
]


def mutated(draw):
    text = bytearray(draw.choice(SAMPLES[:2] if draw.random() < 0.35 else SAMPLES).encode())
    for _ in range(draw.choice([1, 1, 2, 3, 8])):
        at, other = draw.randint(0, len(text)), draw.randint(0, len(text))
        new = draw.choice([b"", draw.choice(PIECES), draw.randbytes(1), text[other : other + 20]])
        text[at : at + draw.choice([0, 0, 1, 1, 5, 40])] = new
    return bytes(text)


def run(seeds, folder):
    """Read each seed's text for training, for prediction or as labels. Returns the failures."""
    from mpibcd.data.formats import libsvm, streams
    from mpibcd.data.formats.batches import read_batches
    from mpibcd.data.formats.detect import open_reader
    from mpibcd.data.options import ReadOptions
    from mpibcd.data.store.tile import describe, load_tile
    from mpibcd.errors import InputError
    from mpibcd.parallel.team import Team

    path, table, models = folder / "mutated", folder / "table", []
    for sample in (*SAMPLES[:5], "a,label\n1,0\n2,1\n"):
        table.write_text(sample, "utf-8")
        models.append(load_tile(table, ReadOptions(missing="mean"), Team()).info)
    table.write_text("a,b\n1,2\n3,5\n4,4\n")
    # Starting threads for a few bytes would take most of the time.
    libsvm.mapped = lambda function, items: (function(item) for item in items)
    read = failed = 0
    for seed in seeds:
        if seed % 100 == 0:
            faulthandler.dump_traceback_later(120, exit=True)
        draw = Random(seed)
        path.write_bytes(mutated(draw))
        streams.BLOCK_BYTES = draw.choice([32] + [1 << 12] * 5)
        use, options = draw.random(), ReadOptions(missing=draw.choice([None, "mean", "drop"]))
        try:
            if use < 0.85:  # the parsers alone, which takes a fraction of the time
                with open_reader(path, options) as reader:
                    list(map(reader.code, reader.batches()))
            elif use < 0.95:
                list(read_batches(path, draw.choice(models), options, tell=str))
            elif use < 0.98:
                describe(path, options)
            else:
                describe(table, ReadOptions(labels_file=path))
            read += 1
        except InputError:
            pass
        except Exception:
            failed += 1
            print(f"seed {seed}: {path.read_bytes()!r}\n{traceback.format_exc(-2)}")
    faulthandler.cancel_dump_traceback_later()
    print(f"{len(seeds)} mutations: {read} read, {failed} failed")
    return failed


def test_mutated_text_is_read_or_refused():
    """In a process of its own, since bounds checks are chosen before anything is compiled."""
    done = subprocess.run([sys.executable, __file__, "0", "3000"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert 300 < int(done.stdout.split()[2]) < 2700


if __name__ == "__main__":
    # Numba's cache does not tell checked code from other code, so it has a folder of its own.
    cache = Path(__file__).with_name("__pycache__") / "bounds-checked"
    os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(cache))
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(bool(run(range(*map(int, sys.argv[1:])), Path(folder))))
