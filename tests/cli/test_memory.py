"""Under a cap on memory a command gives a result or exit code 4, and never hangs."""

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")

# The command line, with a stand-in for the work of `demo`.
STAND_IN = """
import os, signal, sys, threading, time, types, mmap
from jaxspread.cli import main, memory
memory._IDLE_SECONDS = memory._SPIN_SECONDS = 0.5
def fill():
    blocks = []
    try:
        while True:
            blocks.append(mmap.mmap(-1, 2**24))
    except OSError:
        blocks.pop()
    return blocks
def work(*_):
    {}
    return dict(done=True)
sys.modules["jaxspread.cli.demo"] = types.SimpleNamespace(run_demo=work)
sys.exit(main())
"""


def start(mebibytes, *arguments, folder=None):
    capped = f'ulimit -c 0 -v {1024 * mebibytes}; exec "$@"'
    command = ["bash", "-c", capped, "-", sys.executable, *arguments, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=folder, text=True, **pipes)


def finish(process):
    try:
        out, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    return process.returncode, out, errors


@pytest.fixture(autouse=True)
def no_cache(monkeypatch):
    monkeypatch.setenv("JAXSPREAD_CACHE", "off")


@pytest.mark.parametrize(
    ("work", "code"),
    [
        ("bytearray(2**32)", 4),
        ("os.abort()", 4),
        ("os._exit(127)", 4),
        ("os.kill(os.getpid(), signal.SIGKILL)", 4),
        ("threading.Event().wait()", 4),
        ("held = fill()\n    while True: pass", 4),
        ("raise ImportError('x.so: failed to map segment from shared object')", 4),
        ("time.sleep(1.5)", 0),
        ("raise ValueError('no node \"out of memory\"')", 2),
        ("{}['a fault of the program']", 1),
    ],
)
def test_each_way_of_ending(work, code):
    found, out, errors = finish(start(500, "-c", STAND_IN.replace("{}", work), "demo"))
    assert found == code, errors
    assert ("memory ran out under the cap of 500 MiB" in errors) == (code == 4)
    if code != 1:
        assert json.loads(out).get("status") == ("error" if code else None)


@pytest.mark.parametrize(("sent", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_signals_reach_the_work(sent, code):
    work = "signal.signal(2, signal.default_int_handler); print(flush=True); time.sleep(60)"
    process = start(500, "-c", STAND_IN.replace("{}", work), "demo")
    process.stdout.readline()
    process.send_signal(sent)
    assert finish(process)[0] == code


def series(folder):
    nodes, days = 12_000, 300
    ring = "".join(f"R{i},R{(i + 1) % nodes}\n" for i in range(nodes))
    (folder / "e.csv").write_text("source,target\n" + ring)
    header = ",".join(["day", *(f"R{i}" for i in range(nodes))])
    table = np.c_[np.arange(days), np.outer(np.arange(days), np.arange(nodes)) % 9]
    np.savetxt(folder / "y.csv", table, "%d", ",", header=header, comments="")
    return "calibrate e.csv --observations y.csv"


def edge_list(folder):
    ends = np.random.default_rng(0).integers(0, 400_000, (1_500_000, 2))
    (folder / "e.csv").write_text("".join(f"{a},{b}\n" for a, b in ends.tolist()))
    return "simulate e.csv --beta 0.01 --delta 1 --initial 0.001 --runs 10 --until 1"


def raster(folder):
    header = "ncols 1500\nnrows 1500\nxllcorner 0\nyllcorner 0\ncellsize 30\n"
    (folder / "f.asc").write_text(header + ("1 " * 1500 + "\n") * 1500)
    return "simulate f.asc --initial 0.001 --runs 10 --until 1"


@pytest.mark.slow
@pytest.mark.parametrize("mebibytes", [700, 1300])
@pytest.mark.parametrize("large", [series, edge_list, raster])
def test_large_inputs(tmp_path, large, mebibytes):
    process = start(mebibytes, "-m", "jaxspread", *large(tmp_path).split(), folder=tmp_path)
    code, out, errors = finish(process)
    assert code in (0, 4), errors
    assert ("memory ran out" in json.loads(out).get("message", "")) == (code == 4)
