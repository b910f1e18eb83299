"""Every compression setting gives the plain file's network."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile

import pandas as pd
import pytest

from jaxspread.io import read_network
from jaxspread.io.messages import FileError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

TEXT = b"source,target,beta\na,b,0.5\nb,c,2\n"


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def tarred(members, form=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w", format=form) as archive:
        for name, data in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return stream.getvalue()


def is_right(path):
    net = read_network(path, delta=1)
    return (net.labels, net.beta.tolist()) == (("a", "b", "c"), [0.5, 2])


def test_every_level_method_and_nesting(file):
    packed = [gzip.compress(TEXT, level) for level in range(10)]
    packed += [bz2.compress(TEXT, level) for level in range(1, 10)]
    for form in (lzma.FORMAT_XZ, lzma.FORMAT_ALONE):
        packed += [lzma.compress(TEXT, form, preset=level) for level in (0, 3, 6)]
    packed += [zstd.compress(TEXT, level) for level in (-5, 3, 19)]
    packed += [
        tool.compress(TEXT[:9]) + tool.compress(TEXT[9:]) for tool in (gzip, bz2, lzma, zstd)
    ]
    methods = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA
    packed += [zipped({"e.csv": TEXT}, method) for method in methods]
    packed += [tarred({"./e.csv": TEXT}, form) for form in (tarfile.GNU_FORMAT, tarfile.PAX_FORMAT)]
    packed += [zipped({"d/e.csv.gz": gzip.compress(TEXT), "readme.html": "", "__MACOSX/._e": ""})]
    assert [k for k, data in enumerate(packed) if not is_right(file(data, "edges"))] == []


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip", "tar", "tar.gz", "tar.bz2", "tar.xz"])
def test_what_pandas_writes(tmp_path, suffix):
    pd.read_csv(io.BytesIO(TEXT)).to_csv(path := tmp_path / f"edges.csv.{suffix}")
    assert is_right(path)


def test_a_member_is_named_after_a_hash(file):
    path = file(gzip.compress(tarred({"d/e.csv": TEXT, "d/n.csv": b"node\n"})), "data.tgz")
    assert is_right(f"{path}#e.csv")
    with pytest.raises(FileError, match="holds 'd/e.csv', 'd/n.csv'. Name one"):
        is_right(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (zstd.compress(TEXT)[:-3], "cannot be unpacked"),
        (bz2.compress(TEXT, 1)[:-9], "cannot be unpacked"),
        (b"7z\xbc\xaf\x27\x1c\0\4", "packed with 7-Zip"),
        (zipped({}), "holds nothing"),
    ],
    ids=["zstd", "bzip2", "7z", "empty"],
)
def test_what_cannot_be_unpacked(file, data, message):
    with pytest.raises(FileError, match=message):
        is_right(file(data, "edges"))
