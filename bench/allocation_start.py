"""First calls in a new process, beside those of the first release."""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.harness import MissingInput, Table
from tests.support.releases import RELEASES, ROOT, unpack

_EDGES = "source,target,beta\na,b,0.5\nb,a,0.5\nb,c,0.5\nc,d,0.4\n"
_NODES = "node,delta,cost,outbreak\na,0.2,0.01,1\nb,0.2,0.01,0\nc,0.2,1,0\nd,0.2,1,0\n"
_COMMAND = "-m jaxspread allocate e.csv --nodes n.csv --beta-min 0.001 --budget 1 --out p.csv"
_MAP = """
import sys, time, jaxspread as js
land = js.generate_landscape(200, 200)
limit = float(js.least_discount(land.network, js.Risk(land.cost, land.outbreak)))
risk, allocate = js.Risk(land.cost, land.outbreak, 1.02 * limit), js.allocate
began = time.perf_counter()
plan = allocate(land.network, risk, js.Resources(1e-4), float(sys.argv[1]))
print(time.perf_counter() - began, plan.risk, plan.gap, plan.solver)
"""


def _python(source: Path, folder: Path, *words: str) -> tuple[float, list[str]]:
    """Bytecode is kept, as after an install; code that JAX compiles is not."""
    dropped = "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"
    settings = {k: v for k, v in os.environ.items() if k not in dropped}
    settings |= {"JAXSPREAD_CACHE": "off", "PYTHONPATH": str(source)}
    settings |= {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *words], cwd=folder, env=settings, check=True, capture_output=True
    )
    return time.perf_counter() - began, done.stdout.decode().split()


def _four_nodes(release: Path, folder: Path) -> Table:
    (folder / "e.csv").write_text(_EDGES)
    (folder / "n.csv").write_text(_NODES)
    calls = [(source, _COMMAND.split()) for source in (ROOT, release)]
    calls.append((ROOT, ["-c", "import equinox"]))
    turns = [[_python(source, folder, *words)[0] for source, words in calls] for _ in range(8)]
    ours, before, floor = map(min, zip(*turns, strict=True))
    return Table(
        "Four nodes on the command line",
        f"`python {_COMMAND}`; best of eight, in turns. The last column is a process that only "
        "imports JAX and Equinox.",
        ["Seconds", f"At {RELEASES[0]}", "Ratio", "JAX and Equinox alone"],
        [[ours, before, ours / before, floor]],
    )


def _near_the_limit(release: Path, folder: Path) -> Table:
    table = Table(
        "Max risk near endless spread",
        "A generated map of 200 x 200 cells with the discount rate 2% above its limit, by the "
        "default solver. Each is the first call of a new process, with JAX's compilation; best of "
        "two, in turns.",
        ["Budget", "Solver", "Risk", "Gap", "Seconds", f"At {RELEASES[0]}", "Its risk", "Ratio"],
    )
    for budget in (25, 200, 1000):
        words = "-c", _MAP, str(budget)
        turns = [[_python(each, folder, *words)[1] for each in (ROOT, release)] for _ in range(2)]
        ours, before = (min(each, key=lambda r: float(r[0])) for each in zip(*turns, strict=True))
        (seconds, risk, gap), (then, its_risk) = map(float, ours[:3]), map(float, before[:2])
        table.rows.append(
            [budget, ours[3], f"{risk:.6g}", gap, seconds, then, f"{its_risk:.6g}", seconds / then]
        )
    return table


def run() -> list[Table]:
    with TemporaryDirectory() as release, TemporaryDirectory() as folder:
        if not unpack(RELEASES[0], release):
            raise MissingInput("this copy has no git history")
        return [table(Path(release), Path(folder)) for table in (_four_nodes, _near_the_limit)]
