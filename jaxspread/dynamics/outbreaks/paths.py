"""The tree of quickest paths that a first-passage run leaves behind."""

import sys

from jaxspread.dynamics.outbreaks.records import record

# Cases are numbered from 1 in order of time; case 0 is the root, which infects the sources.
# `link` infected the case, its own links begin at `out`, and `into` heads the list of all into it.
# In a depth-first order its subtree takes `size` places from `place`; `placed` is the inverse map.
# `listed` is a list of cases, and `luck` the draw behind a case's period or its noise.
# A source that is stopped may still be infected. `lag` is the latent period that it then adds, or
# infinite if it is immune.
CASE = record(
    node="u4",
    link="u4",
    out="u4",
    into="u4",
    place="u4",
    size="u4",
    placed="u4",
    listed="u4",
    time="f8",
    again="f8",
    latent="f8",
    lag="f8",
    lasts="f8",
    luck="f8",
    value="f8",
)
# A link from case `tail` to `node`, which is case `head`, or 0 if it was spared. It arrives when
# the integral of its edge's rate reaches `need`.
LINK = record(tail="u4", head="u4", node="u4", edge="i4", next="u4", arrival="f8", need="f8")
DRAWN, KNOWN, SPOT = -1, -2, -3  # in place of an edge: two kinds of source, and the background
LATEST = sys.float_info.max  # An edge that never fires must miss even an endless deadline.
