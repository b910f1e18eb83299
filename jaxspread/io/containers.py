"""Compressed files and archives, told by their content and unpacked within a limit on size."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import PurePosixPath
from typing import IO

from jaxspread.io.messages import FileError, listing

BLOCK = 2**22
DAMAGE = (
    *(OSError, EOFError, RuntimeError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)

# As in data.zip, which holds edges.tar.gz. An archive can be made to hold itself.
_MAX_LAYERS = 4
_ZIP = rb"PK(\x03\x04|\x05\x06)"
_TAR = rb"(?s).{257}ustar[\0 ]"
_UNREAD = {
    b"7z\xbc\xaf\x27\x1c": "7-Zip",
    b"Rar!\x1a\x07": "RAR",
    b"\x04\x22\x4d\x18": "LZ4",
    b"\x1f\x9d": "compress (.Z)",
}


def _open_zstandard(packed: IO[bytes]) -> io.BufferedIOBase:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    return zstd.open(packed)


_COMPRESSED: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ|\x5d\0\0[\0-\xff]{2}(\xff{8}|[\0-\xff]{4}\0{4})": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _open_zstandard,
}


def unpack(
    name: str, data: bytes, file: str, part: str | None, limit: int
) -> tuple[bytes, str, str | None]:
    """The innermost content, its suffix, and `part` if that is left to name a sheet of it.

    `name` is the path as messages show it, and `file` its last part.
    """
    inner = PurePosixPath(file)
    try:
        for _ in range(_MAX_LAYERS + 1):
            opener = next((o for sign, o in _COMPRESSED.items() if re.match(sign, data)), None)
            if opener is not None:
                data, inner = _expanded(name, opener, data, limit), PurePosixPath(inner.stem)
            elif re.match(_ZIP, data):
                if (member := _from_zip(name, data, part, limit)) is None:
                    return data, inner.suffix.lower(), part
                (data, inner), part = member, None
            elif re.match(_TAR, data):
                (data, inner), part = _from_tar(name, data, part, limit), None
            else:
                break
        else:
            raise FileError(f"{name} is packed more than {_MAX_LAYERS} times over. Unpack it.")
    except (FileError, MemoryError, ImportError):
        raise
    except NotImplementedError:
        raise FileError(
            f"{name} is packed by a method that Python lacks, such as Deflate64. Unpack it first."
        ) from None
    except Exception as error:  # Each decompressor has errors of its own.
        raise FileError(f"{name} cannot be unpacked ({error}). Copy or save it again.") from None
    for sign, kind in _UNREAD.items():
        if data.startswith(sign):
            raise FileError(f"{name} is packed with {kind}. Unpack it, or pack it as .zip or .gz.")
    if part is not None:
        raise FileError(f"{name}: only a workbook or an archive has parts. Leave out '#{part}'.")
    return data, inner.suffix.lower(), None


def check_size(name: str, size: int, limit: int) -> None:
    if size > limit:
        raise FileError(
            f"{name} holds more than the limit of {limit / 2**20:,.0f} MiB. "
            "Keep only the part that you need, or pass the data as arrays from Python."
        )


def drain(name: str, stream: IO[bytes], limit: int) -> bytes:
    """All of a stream whose size is not known beforehand."""
    data = bytearray()
    while block := stream.read(BLOCK):
        data += block
        check_size(name, len(data), limit)
    return bytes(data)


def _expanded(name: str, opener: Callable, data: bytes, limit: int) -> bytes:
    """Measure first and keep nothing, since a small file can unpack to any size."""
    size = 0
    with opener(io.BytesIO(data)) as stream:
        while block := stream.read(BLOCK):
            size += len(block)
            check_size(name, size, limit)
        stream.seek(0)
        return stream.read()


def _from_zip(
    name: str, data: bytes, part: str | None, limit: int
) -> tuple[bytes, PurePosixPath] | None:
    """The member that is meant, or None for a workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.filename: member for member in archive.infolist() if not member.is_dir()}
        if "[Content_Types].xml" in members:
            check_size(name, sum(member.file_size for member in members.values()), limit)
            return None
        if "content.xml" in members and "mimetype" in members:
            raise FileError(f"{name} is an OpenDocument file. Save it as .xlsx or .csv.")
        if any(key.startswith("Project_xml") for key in members):
            raise FileError(f"{name} is a Gephi project. Export the graph from it as GEXF.")
        chosen = members[_choose(name, members, part)]
        if chosen.flag_bits & 1:
            raise FileError(f"{name} is locked with a password. Unpack it first.")
        check_size(name, chosen.file_size, limit)
        with archive.open(chosen) as stream:
            return drain(name, stream, limit), PurePosixPath(chosen.filename)


def _from_tar(name: str, data: bytes, part: str | None, limit: int) -> tuple[bytes, PurePosixPath]:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        members = {member.name.removeprefix("./"): member for member in archive if member.isfile()}
        chosen = members[_choose(name, members, part)]
        check_size(name, chosen.size, limit)
        stream = archive.extractfile(chosen)
        assert stream is not None
        return stream.read(), PurePosixPath(chosen.name)


def _choose(name: str, members: Iterable[str], part: str | None) -> str:
    """The member that `part` names, or the only one. Hidden files and a read-me do not count."""
    paths = {key: PurePosixPath(key).name for key in members}
    paths = {key: file for key, file in paths.items() if not file.startswith(".")}
    chosen = [key for key, file in paths.items() if part in (None, key, file)]
    if part is None and len(chosen) > 1:
        chosen = [key for key in chosen if not re.match(r"(?i)read_?me|licen[cs]e", paths[key])]
    if len(chosen) != 1:
        raise FileError(
            f"{name} holds {listing(paths) or 'nothing'}. "
            "Name one file after '#', as in data.zip#edges.csv."
        )
    return chosen[0]
