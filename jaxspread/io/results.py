"""Results as tables in the user's own labels."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspread.allocation.plan import Plan
from jaxspread.io import geography
from jaxspread.io.atomic import replacing
from jaxspread.io.messages import listing
from jaxspread.io.numbers import is_number
from jaxspread.io.source import PathLike
from jaxspread.network import Network
from jaxspread.network.landscape import Landscape
from jaxspread.risk.objectives import StagedRisk
from jaxspread.risk.timeline import steps_per_snapshot

if TYPE_CHECKING:
    from pandas import DataFrame

TABLES = (".csv", ".tsv", ".xlsx")
MAPS = (".geojson", ".tif", ".tiff")
_SHEET_ROWS = 1_048_575


def network_of(where: Network | Landscape) -> Network:
    return where.network if isinstance(where, Landscape) else where


def plan_table(plan: Plan, where: Network | Landscape, objective: Any = None) -> "DataFrame":
    """A row for each purchase, by stage and then largest first.

    The columns are ``stage`` (from 1), ``kind`` (edge or node), ``source``, ``target``, ``node``,
    ``rate_before``, ``rate_after`` and ``spent``. The rates are those at the start of the stage,
    without and with the plan: spreading rates for edges, and recovery rates for nodes.

    Args:
        where: the network or landscape that the plan was made for.
        objective: that of the plan; needed if the network changes in time.
    """
    return _labelled(_purchases(plan, network_of(where), objective), network_of(where))


def write_plan(
    path: PathLike, plan: Plan, where: Network | Landscape, objective: Any = None
) -> Path:
    """Write `plan_table` as .csv, .tsv or .xlsx, or the plan's map as .geojson or .tif.

    A GeoTIFF has a band per stage, with what is spent on each cell and on the edges out of it.
    """
    net, suffix = network_of(where), _suffix(path, TABLES + MAPS)
    bought = _purchases(plan, net, objective)
    if suffix in TABLES:
        return write_table(path, _labelled(bought, net))
    starts = np.where(bought["node"] < 0, bought["source"], bought["node"])
    if suffix == ".geojson":
        ends = bought["target"].to_numpy()
        return geography.write_geojson(path, where, _labelled(bought, net), starts, ends)
    spent = np.zeros((len(np.atleast_2d(plan.node_spend)), net.n))
    np.add.at(spent, (bought["stage"] - 1, starts), bought["spent"])
    bands = {f"spent at stage {k}": band for k, band in enumerate(spent, 1)}
    return geography.write_geotiff(path, where, bands)


def write_nodes(path: PathLike, where: Network | Landscape, values: Mapping[str, Any]) -> Path:
    """Write named values per node as a table or a map."""
    import pandas as pd

    net, suffix = network_of(where), _suffix(path, TABLES + MAPS)
    if suffix in (".tif", ".tiff"):
        return geography.write_geotiff(path, where, values)
    columns = {name: np.asarray(column, float) for name, column in values.items()}
    frame = pd.DataFrame({"node": _labels(net), **columns})
    if isinstance(where, Landscape):
        frame = frame[~np.isnan(where.fuel.ravel())]
    if suffix in TABLES:
        return write_table(path, frame)
    nodes = frame.index.to_numpy()
    return geography.write_geojson(path, where, frame, nodes, np.full(len(nodes), -1))


def write_table(path: PathLike, frame: "DataFrame") -> Path:
    """Write a table in which no text can be taken for a formula."""
    suffix = _suffix(path, TABLES)
    with replacing([path]) as (part,):
        if suffix == ".xlsx":
            _write_sheet(part, frame)
        else:
            text = {
                name: frame[name].map(_as_text) for name in frame.select_dtypes(exclude="number")
            }
            ascii_only = all(str(cell).isascii() for column in text.values() for cell in column)
            frame.assign(**text).to_csv(
                part,
                index=False,
                sep="\t" if suffix == ".tsv" else ",",
                encoding="utf-8" if ascii_only else "utf-8-sig",  # Excel needs the mark
            )
    return Path(path)


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not is_number(cell) else cell


def _write_sheet(path: Path, frame: "DataFrame") -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if len(frame) > _SHEET_ROWS:
        raise ValueError(f"A sheet holds {_SHEET_ROWS:,} rows, not {len(frame):,}: write a .csv.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        if value is None or isinstance(value, int | float):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type = "s"
        return text

    for row in [frame.columns, *frame.itertuples(index=False)]:
        sheet.append([cell(value) for value in row])
    book.save(path)


def _suffix(path: PathLike, allowed: tuple[str, ...]) -> str:
    if (suffix := Path(path).suffix.lower()) not in allowed:
        raise ValueError(f"Cannot tell the format of {path}: end its name in {listing(allowed)}.")
    return suffix


def _labels(net: Network) -> np.ndarray:
    return np.fromiter(net.labels or range(net.n), object, net.n)


def _labelled(bought: "DataFrame", net: Network) -> "DataFrame":
    import pandas as pd

    labels = np.append(_labels(net), np.array([None]))  # which index -1 picks
    ends = ("source", "target", "node")
    return bought.assign(**{end: pd.Series(labels[bought[end]], dtype=object) for end in ends})


def _purchases(plan: Plan, net: Network, objective: Any) -> "DataFrame":
    """`plan_table` with node indices, and -1 where a column does not apply."""
    import pandas as pd

    if not isinstance(plan, Plan) or np.ndim(plan.risk):
        raise TypeError("plan must be one Plan, not a batch or anything else.")
    if not plan.ok:
        raise ValueError(f"There is no plan to write: its status is {plan.status}.")
    if plan.network.graph != net.graph:
        raise ValueError("The plan was made for a network with other nodes or edges.")
    snapshot = np.zeros(len(np.atleast_2d(plan.node_spend)), int)
    if net.temporal:
        if not isinstance(objective, StagedRisk):
            raise ValueError("The network changes in time: pass the plan's objective too.")
        begins = np.arange(len(snapshot)) * objective.steps_per_stage
        snapshot = net.snapshot_index(begins // steps_per_snapshot(net, objective))
    parts = []
    spending = (plan.edge_spend, plan.beta), (plan.node_spend, plan.delta)
    for kind, before, (spend, after) in zip(("edge", "node"), net.rates(), spending, strict=True):
        spend, after = np.atleast_2d(np.asarray(spend, float), np.asarray(after, float))
        stage, item = np.nonzero(spend > 0)
        edge = kind == "edge"
        columns = {
            "stage": stage + 1,
            "kind": kind,
            "source": net.source[item] if edge else -1,
            "target": net.target[item] if edge else -1,
            "node": -1 if edge else item,
            "rate_before": before[snapshot[stage], item],
            "rate_after": after[stage, item],
            "spent": spend[stage, item],
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts).sort_values(
        ["stage", "spent"], ascending=[True, False], ignore_index=True
    )
