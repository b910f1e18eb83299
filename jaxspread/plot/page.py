"""A page of HTML that needs no other file. All text is escaped here and nowhere else."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from jaxspread import __version__
from jaxspread.plot import style

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 0 auto;
  max-width: 62rem; padding: 1rem 1.25rem 3rem; overflow-wrap: break-word }
h1 { font-size: 1.8rem; line-height: 1.2; margin-bottom: .4rem }
h2 { font-size: 1.3rem; margin-top: 2.4rem; padding-bottom: .2rem; border-bottom: 1px solid #ccc }
p, li, figcaption { max-width: 48rem }
nav a { margin-right: 1rem; color: #0061a0; display: inline-block }
.cards { display: flex; flex-wrap: wrap; gap: .7rem; margin: 1.4rem 0 }
.cards div { flex: 1 1 9rem; max-width: 18rem; padding: .6rem .9rem; background: #f2f5f8 }
dt, small, figcaption, footer { color: #555; font-size: .9rem }
dd { margin: 0 } dd b { display: block; font-size: 1.6rem; line-height: 1.3 }
.notes { border-left: 4px solid #e69f00; background: #fff8e8; padding: .6rem 1rem .6rem 2rem }
figure { margin: 1.4rem 0 } img { max-width: 100%; height: auto }
.table { overflow-x: auto; margin: 1.2rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .95rem }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e3e3e3; text-align: left }
td { white-space: pre-wrap; max-width: 30rem } th { border-color: #999; vertical-align: bottom }
.n { text-align: right } td.n { white-space: nowrap } footer { margin-top: 3rem }
@media print { nav { display: none } figure, tr { break-inside: avoid } h2 { break-after: avoid } }
"""


class PageTable(NamedTuple):
    """Rows of text under a caption. The columns from `numbers` on are aligned right."""

    caption: str
    head: Sequence[str]
    rows: Sequence[Sequence[Any]]
    numbers: int = 1


class Page:
    def __init__(self, title: str) -> None:
        self.title = _text(title)
        self.sections: list[str] = []
        self.parts: list[str] = []

    def section(self, name: str) -> None:
        self.sections.append(f'<a href="#part{len(self.sections) + 1}">{_text(name)}</a>')
        self.parts.append(f'<h2 id="part{len(self.sections)}">{_text(name)}</h2>')

    def paragraph(self, text: str) -> None:
        self.parts.append(f"<p>{_text(text)}</p>")

    def notes(self, notes: Iterable[Any]) -> None:
        if items := "".join(f"<li>{_text(note)}</li>" for note in notes):
            self.parts.append(f'<ul class="notes">{items}</ul>')

    def cards(self, cards: Iterable[tuple[str, str, str]]) -> None:
        """Headline figures, each a name, a value and a remark."""
        card = "<div><dt>{}</dt><dd><b>{}</b><small>{}</small></dd></div>"
        if items := "".join(card.format(*map(_text, parts)) for parts in cards):
            self.parts.append(f'<dl class="cards">{items}</dl>')

    def figure(self, figure: Figure, caption: str) -> None:
        image = style.render(figure, "png")
        width = round(int.from_bytes(image[16:20]) * 105 / style.DPI)
        source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
        name = _text(figure.get_suptitle() or caption)
        self.parts.append(
            f'<figure><img alt="{name}" width="{width}" src="{source}">'
            f"<figcaption>{_text(caption)}</figcaption></figure>"
        )

    def table(self, table: PageTable) -> None:
        def row(cells: Sequence[Any], tag: str) -> str:
            starts = [tag + ' class="n"' * (k >= table.numbers) for k in range(len(cells))]
            tags = (f"<{s}>{_text(cell)}</{tag}>" for s, cell in zip(starts, cells, strict=True))
            return f"<tr>{''.join(tags)}</tr>"

        if table.rows:
            body = "\n".join(row(cells, "td") for cells in table.rows)
            head = f"<thead>{row(table.head, 'th')}</thead>" if table.head else ""
            self.parts.append(
                f'<div class="table"><table><caption>{_text(table.caption)}</caption>'
                f"{head}<tbody>\n{body}\n</tbody></table></div>"
            )

    def html(self) -> str:
        return "\n".join(
            [
                '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f'<title>{self.title}</title><link rel="icon" href="data:,">',
                f"<style>{_STYLE}</style></head><body><h1>{self.title}</h1>",
                f"<nav>{' '.join(self.sections)}</nav>",
                *self.parts,
                f"<footer>Made with jaxspread {__version__}.</footer></body></html>\n",
            ]
        )


def _text(value: Any) -> str:
    return escape(str(value))
