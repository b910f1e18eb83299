"""From a path to bytes and text: encodings and the limit on size."""

import codecs
import io
import os
import re
from pathlib import Path
from typing import NamedTuple

from jaxspread.io.containers import BLOCK, check_size, drain, unpack
from jaxspread.io.containers import DAMAGE as DAMAGE
from jaxspread.io.messages import FileError, note

PathLike = str | os.PathLike

MAX_BYTES = 2**30

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Source(NamedTuple):
    """The unpacked content of a file.

    Attributes:
        name: the file as messages show it.
        suffix: that of the unpacked file, in lower case.
        sheet: the sheet that the path asks for, if this is a workbook.
    """

    name: str
    data: bytes
    suffix: str
    sheet: str | None = None

    @property
    def is_workbook(self) -> bool:
        return self.data.startswith(b"PK\x03\x04")

    def text(self, encoding: str | None = None) -> io.TextIOWrapper:
        """The content as text, in which every line ends in ``\\n``."""
        return io.TextIOWrapper(io.BytesIO(self.data), _encoding(self, encoding))


def locate(path: PathLike) -> tuple[Path, str | None]:
    """The file that `path` names, and the sheet or archive member after ``#``, if any."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected the path of a file, not {type(path).__name__}.")
    file, part = Path(path).expanduser(), None
    head, _, tail = str(file).rpartition("#")
    if not file.exists() and head and Path(head).is_file():
        file, part = Path(head), tail
    if not file.exists():
        raise FileNotFoundError(f"{path}: there is no such file. Check the name and the folder.")
    if not (file.is_file() or file.is_fifo()):
        raise FileError(f"{path} is a {'folder' if file.is_dir() else 'device'}: name a file.")
    return file, part


def read_source(path: PathLike) -> Source:
    """Read a file, unpacking it if it is compressed, unless it is too large."""
    file, part = locate(path)
    name = str(path)
    check_bytes(name, file.stat().st_size)
    with file.open("rb") as stream:
        data = stream.read() if file.is_file() else drain(name, stream, MAX_BYTES)
    data, suffix, part = unpack(name, data, file.name, part, MAX_BYTES)
    return Source(name, data, suffix, part)


def check_bytes(name: str, size: int, limit: int | None = None) -> None:
    check_size(name, size, MAX_BYTES if limit is None else limit)


def _encoding(source: Source, given: str | None) -> str:
    """The encoding that the file marks, or else the given one, UTF-8 or Windows-1252."""
    data, name = source.data, source.name
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(f"{name} is an old or locked Excel file. Save it as .xlsx or .csv.")
    marked = next((code for mark, code in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if marked is None and max(even, odd) > len(data[:400]) / 4:
        marked = "utf-16-le" if odd > even else "utf-16-be"
    known = marked or given
    # UTF-8's accented letters mean that the file is UTF-8 with a fault, not a code page.
    if not known and re.search(rb"\xc3[\xa0-\xbf]", data):
        known = "utf-8"
    for encoding in [known] if known else ["utf-8", "cp1252"]:
        if (line := _first_undecodable(source, encoding)) is None:
            if encoding == "cp1252" and not known:
                note(f"{name} is not UTF-8, and was read as Windows-1252. If not, set encoding.")
            return encoding
    raise FileError(
        f"{name}, line {line}: this is not {known or 'UTF-8 or Windows-1252'} text. "
        "Save the file as UTF-8, or set encoding."
    )


def _first_undecodable(source: Source, encoding: str) -> int | None:
    try:
        "".encode(encoding)
    except LookupError:
        raise ValueError(f"encoding {encoding!r} is not known. Try 'utf-8' or 'cp1250'.") from None
    decoder, lines = codecs.getincrementaldecoder(encoding)(), 1
    for start in range(0, len(source.data), BLOCK):
        block = source.data[start : start + BLOCK]
        try:
            text = decoder.decode(block, start + BLOCK >= len(source.data))
        except UnicodeError as error:
            return lines + block[: getattr(error, "start", 0)].count(b"\n")
        if "\0" in text:
            raise FileError(f"{source.name} is not a text file. Save it as CSV or .xlsx.")
        lines += text.count("\n")
    return None
