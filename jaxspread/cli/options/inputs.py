"""Options for reading networks and tables."""

from pathlib import Path

from jaxspread.cli.options.option import Command, Option

GROUPS: dict[str, dict[str, Option]] = {
    "network": {
        "nodes": Option(Path, "Node table: node, delta, cost, outbreak, population, x, y."),
        "beta": Option(str, "Spreading rate for edges that lack one, or a column's name."),
        "delta": Option(str, "Recovery rate for nodes that lack one, a column's name, or a grid."),
        "undirected": Option(bool, "Edges spread both ways."),
        "scale": Option(float, "Multiply every spreading rate by this."),
        "link": Option(float, "Keep only entries with this value, as 1 among hop counts."),
        "sources": Option(("rows", "columns"), "The axis of a matrix that spread comes from."),
        "layout": Option(
            ("edges", "matrix", "adjacency", "grid", "contacts"), "What the input holds."
        ),
        "drop_isolated": Option(bool, "Leave out nodes that have no edge."),
        "interval": Option(
            float, "How long a snapshot or a wind lasts; for contacts, in file time."
        ),
        "periodic": Option(bool, "The snapshots repeat. Otherwise the last one persists."),
        "average": Option(bool, "Use the mean of the snapshots."),
        "duration": Option(float, "How long a contact lasts, in the file's time."),
        "time_unit": Option(float, "The rates' unit in the contact file's time: 86400 for days."),
    },
    "tables": {
        "columns": Option(str, "Choose a column: source=From, or beta=3.", many=True),
        "header": Option(("yes", "no"), "Whether the input's first row holds names."),
        "separator": Option(str, "Between cells: one character, 'tab' or 'space'."),
        "decimal": Option((".", ","), "The decimal mark."),
        "encoding": Option(str, "Such as cp1250, for text that is not UTF-8."),
        "dates": Option(("dmy", "mdy", "ymd"), "The order of day, month and year."),
    },
}
COMMANDS: dict[str, Command] = {}
NEEDS: dict[str, list[str]] = {}
EXCLUDES: dict[str, list[str]] = {"average": ["periodic"]}
