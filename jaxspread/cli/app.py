"""The commands, and what becomes of their errors."""

import atexit
import gc
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from jaxspread import __version__
from jaxspread.cli import display, memory
from jaxspread.cli.options import COMMANDS, GROUPS, Given, flag

MISTAKE, INFEASIBLE, FAILED, INTERRUPTED = 2, 3, 4, 130
_EXPECTED = (ValueError, OSError, ImportError, RuntimeError, KeyboardInterrupt)

_INPUT = "An edge list, matrix, graph file, contact list or fuel grid; or a saved .npz."
_OUT = "A file to write: .csv .tsv .xlsx .geojson .tif .npz .json .png .svg .pdf .html. Repeatable."
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
_YOUNG_OBJECTS = 200_000

app = typer.Typer(
    help="Where a limited budget best stops something spreading over a network.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    if arguments is not None:
        return _run(arguments)

    def report(message: str) -> int:
        display.failure({"status": "error", "message": message}, [], "--json" in sys.argv)
        return FAILED

    # Imports make a million objects that live to the end. Searching them for cycles, as they come
    # and again at exit, would take a quarter of a small command's time.
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)
    return memory.watched(lambda: _run(None), report)


def _run(arguments: Sequence[str] | None) -> int:
    try:
        app(args=arguments, prog_name="jaxspread")
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxspread {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _perform(work: Callable[[], dict], as_json: bool) -> None:
    """Do the work, and print its results or the reason that there are none."""
    with display.collecting_notes() as notes:
        try:
            _keep_compiled_code()
            results = work()
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get("JAXSPREAD_DEBUG"):
                raise
            traceback.clear_frames(error.__traceback__)  # to free what the work still holds
            out_of_memory = memory.ran_out(error)
            if not out_of_memory and not isinstance(error, _EXPECTED):
                raise
            status, message = getattr(error, "status", "error"), str(error)
            code = {"infeasible": INFEASIBLE, "failed": FAILED}.get(status, MISTAKE)
            if out_of_memory:  # OpenBLAS interrupts a process that cannot start its threads.
                code, message = FAILED, memory.advice()
            elif isinstance(error, KeyboardInterrupt):
                code, message = INTERRUPTED, "Interrupted. Earlier results are as they were."
            elif isinstance(error, RuntimeError):  # such as a solver with no licence
                code = FAILED
            least = {"least_risk": error.least_risk} if hasattr(error, "least_risk") else {}
            display.failure({"status": status, "message": message, **least}, notes, as_json)
            raise typer.Exit(code) from None
    display.results(results, notes, as_json)


def _keep_compiled_code() -> None:
    chosen = os.environ.get("JAXSPREAD_CACHE")
    if chosen == "off" or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    import jax

    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "jaxspread"))
        folder = folder.expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _register(name: str) -> None:
    """Add a command whose options are those of its groups."""

    def command(input: str, out: list[str] | None, as_json: bool, **values: Any) -> None:
        given = Given({k: v for k, v in values.items() if v is not None and v is not False})

        def work() -> dict:
            from jaxspread.cli.session import run_command

            return run_command(name, Given(given, input=input).check(), out or [])

        _perform(work, as_json)

    declared: dict[str, tuple[Any, Any]] = {
        "input": (Annotated[str, typer.Argument(help=_INPUT)], inspect.Parameter.empty),
        "out": (Annotated[list[str] | None, typer.Option("--out", "-o", help=_OUT)], None),
        "as_json": (AsJson, False),
    }
    for group in COMMANDS[name].groups:
        for key, option in GROUPS[group].items():
            kind: Any = Literal[option.kind] if isinstance(option.kind, tuple) else option.kind
            panel = "Simulate" if group == "planned" else group.capitalize()
            metavar = "WORD" if isinstance(option.kind, tuple) else None
            words = f" ({', '.join(option.kind)})" if metavar else ""
            info = typer.Option(
                flag(key), help=option.help + words, rich_help_panel=panel, metavar=metavar
            )
            if kind is bool:
                declared[key] = Annotated[bool, info], False
            else:
                declared[key] = Annotated[(list[kind] if option.many else kind) | None, info], None
    command.__annotations__ = {key: hint for key, (hint, _) in declared.items()}
    command.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [
            inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=hint)
            for key, (hint, default) in declared.items()
        ]
    )
    app.command(name, help=COMMANDS[name].about)(command)


for _name in COMMANDS:
    _register(_name)


@app.command()
def run(
    scenario: Annotated[Path, typer.Argument(help="A TOML file.")], as_json: AsJson = False
) -> None:
    """Calibrate, allocate, simulate and control in turn, as a scenario file says."""

    def work() -> dict:
        from jaxspread.cli.scenario import run_scenario

        return run_scenario(scenario)

    _perform(work, as_json)


@app.command()
def demo(
    out: Annotated[Path, typer.Option("--out", "-o", help="A folder.")] = Path("jaxspread-demo"),
    rows: Annotated[int, typer.Option(help="Height of the landscape.", min=10)] = 25,
    columns: Annotated[int, typer.Option(help="Width of the landscape.", min=10)] = 40,
    budget: Annotated[float, typer.Option(help="Most to spend.")] = 300.0,
    runs: Annotated[int, typer.Option(help="Fires to simulate.")] = 10_000,
    seed: Annotated[int, typer.Option(help="Chooses the landscape.", min=0)] = 0,
    as_json: AsJson = False,
) -> None:
    """Defend a fictional city from wildfire, check the plan by Monte Carlo, and draw it."""

    def work() -> dict:
        from jaxspread.cli.demo import run_demo

        return run_demo(out, rows, columns, budget, runs, seed)

    _perform(work, as_json)
