"""From a path to bytes and text: archives, encodings and the limit on size."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxspread.io.messages import FileError, listing, note

PathLike = str | os.PathLike

MAX_BYTES = 2**30
BLOCK = 2**22

_PACKED: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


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
        data = stream.read() if file.is_file() else _drain(name, stream)
    suffix = file.suffix.lower()
    try:
        for magic, unpack in _PACKED.items():
            if data.startswith(magic):
                data = _unpack(name, unpack, io.BytesIO(data))
                suffix = Path(file.stem).suffix.lower()
        if data.startswith(b"PK\x03\x04"):
            return _from_zip(Source(name, data, suffix, part))
    except FileError:
        raise
    except (*DAMAGE, ValueError) as error:
        raise FileError(f"{name} cannot be unpacked ({error}). Copy or save it again.") from None
    if part is not None:
        raise FileError(f"{name}: only a workbook or a zip file has parts. Leave out '#{part}'.")
    return Source(name, data, suffix)


def check_bytes(name: str, size: int, limit: int | None = None) -> None:
    limit = MAX_BYTES if limit is None else limit
    if size > limit:
        raise FileError(
            f"{name} holds more than the limit of {limit / 2**20:,.0f} MiB. "
            "Keep only the part that you need, or pass the data as arrays from Python."
        )


def _drain(name: str, stream: Any) -> bytes:
    data = bytearray()
    while block := stream.read(BLOCK):
        data += block
        check_bytes(name, len(data))
    return bytes(data)


def _unpack(name: str, unpack: Callable, packed: io.BytesIO) -> bytes:
    """Measure first and keep nothing, since a small file can unpack to any size."""
    size = 0
    with unpack(packed) as stream:
        while block := stream.read(BLOCK):
            size += len(block)
            check_bytes(name, size)
        stream.seek(0)
        return stream.read()


def _from_zip(source: Source) -> Source:
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        members = {
            member.filename: member
            for member in archive.infolist()
            if not member.is_dir() and not Path(member.filename).name.startswith(".")
        }
        if "[Content_Types].xml" in members:
            check_bytes(source.name, sum(member.file_size for member in members.values()))
            return source
        if "content.xml" in members and "mimetype" in members:
            raise FileError(f"{source.name} is an OpenDocument file. Save it as .xlsx or .csv.")
        chosen = [name for name in members if source.sheet in (None, name, Path(name).name)]
        if len(chosen) != 1:
            raise FileError(
                f"{source.name} holds {listing(members) or 'nothing'}. "
                "Name one file after '#', as in data.zip#edges.csv."
            )
        check_bytes(source.name, members[chosen[0]].file_size)
        with archive.open(chosen[0]) as stream:
            inner = Source(source.name, _drain(source.name, stream), Path(chosen[0]).suffix.lower())
    if inner.is_workbook:
        with zipfile.ZipFile(io.BytesIO(inner.data)) as book:
            check_bytes(source.name, sum(member.file_size for member in book.infolist()))
    return inner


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
