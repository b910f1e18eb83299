"""Series that may explain changes in transmission, such as temperature or mobility."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxspread.io.headers import read_table
from jaxspread.io.messages import FileError
from jaxspread.io.names import CLOCK_ROLES
from jaxspread.io.source import PathLike
from jaxspread.io.table import Format
from jaxspread.io.times import even_steps, read_times, time_columns

if TYPE_CHECKING:
    import pandas as pd


def read_covariates(path: PathLike, weeks: str | None = None, **options: Any) -> "pd.DataFrame":
    """A table with a time column and a column for each covariate, indexed by the times' names."""
    import pandas as pd

    table = read_table(path, Format.of(options), CLOCK_ROLES)
    clock = time_columns(table)
    columns = [i for i, name in enumerate(table.names) if name and i not in clock]
    if not clock or not columns or not len(table):
        raise FileError(
            f"{table.file} needs a column of times, and a named one for each covariate."
        )
    place, names, _ = even_steps(
        read_times(table, clock, weeks), lambda row, text: table.error(row, clock[-1], text)
    )
    order = np.argsort(place, kind="stable")
    if (twice := order[1:][np.diff(place[order]) == 0]).size:
        raise table.error(twice[0], clock[-1], "this time has a row already. Keep one.")
    values = table.numbers(columns, gaps=False)
    return pd.DataFrame(values, [names[k] for k in place], [table.names[i] for i in columns])
