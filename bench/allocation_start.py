"""The smallest allocation on the command line, which is all start-up."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import jaxspread
from bench.harness import Table, timed

_EDGES = "source,target,beta\na,b,0.5\nb,a,0.5\nb,c,0.5\nc,d,0.4\n"
_NODES = "node,delta,cost,outbreak\na,0.2,0.01,1\nb,0.2,0.01,0\nc,0.2,1,0\nd,0.2,1,0\n"
_COMMAND = "-m jaxspread allocate e.csv --nodes n.csv --beta-min 0.001 --budget 1 --out p.csv"
_IMPORTS = "import equinox, pandas, scipy.sparse.csgraph, typer"


def run() -> list[Table]:
    settings = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    settings |= {"JAXSPREAD_CACHE": "off", "PYTHONPATH": str(Path(jaxspread.__file__).parents[1])}
    with TemporaryDirectory() as folder:
        Path(folder, "e.csv").write_text(_EDGES)
        Path(folder, "n.csv").write_text(_NODES)

        def seconds(*words: str) -> float:
            options = {"cwd": folder, "env": settings, "check": True, "capture_output": True}
            return timed(lambda: subprocess.run([sys.executable, *words], **options), 2).seconds

        ours, floor = seconds(*_COMMAND.split()), seconds("-c", _IMPORTS)
    method = (
        f"`python {_COMMAND}`, with no cache of compiled code; best of two after a first. Beside "
        f"it is a process that only runs `{_IMPORTS}`."
    )
    columns = ["Command (s)", "Imports alone (s)", "Ratio"]
    return [Table("Four nodes on the command line", method, columns, [[ours, floor, ours / floor]])]
