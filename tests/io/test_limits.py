"""Oversized input is refused by a process that could not have held it."""

import gzip
import subprocess
import sys

import pytest

SCRIPT = """
import resource, sys
import pandas, scipy.io
from jaxspread import io
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**29, size + 2**29))
for path in sys.argv[1:]:
    try:
        if path.endswith(".asc"):
            io.read_landscape(path)
        elif path.endswith(".dat"):
            io.read_contacts(path, interval=1, beta=1, delta=1)
        else:
            io.read_network(path, beta=1, delta=1)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is set through /proc")
def test_oversized_input_is_refused_under_a_memory_cap(file):
    paths = [
        file(gzip.compress(b"a,b\n" * 2**22) * 80, "packed.csv.gz"),
        file("ncols 900000\nnrows 900000\ncellsize 1\n1 1\n", "grid.asc"),
        file("*Vertices 4000000000\n*Edges\n1 2\n", "graph.net"),
        file("%%MatrixMarket matrix coordinate real general\n9 9 90000000000\n1 2 1\n", "a.mtx"),
        file("%%MatrixMarket matrix array real general\n900000 900000\n1\n", "b.mtx"),
        file("0 a b\n1e15 a b\n", "contacts.dat"),
        file("source,target,snapshot\na,b,0\nb,c,399999999\n", "snapshots.csv"),
        file("a,b" + ",x" * 50_000 + "\n" + "a,b\n" * 50_000, "ragged.csv"),
        file("a,b\n" * 31_000_000, "long.csv"),
        sparse := file("", "sparse.csv"),
    ]
    with sparse.open("wb") as stream:
        stream.truncate(2**34)
    done = subprocess.run([sys.executable, "-c", SCRIPT, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for path, message in zip(paths, done.stdout.splitlines(), strict=True):
        assert path.name in message and "limit" in message
