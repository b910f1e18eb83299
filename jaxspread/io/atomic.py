"""Writes that leave an earlier file whole until the new one is complete."""

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from jaxspread.io.source import PathLike


def destination(path: PathLike) -> Path:
    """The file that writing to `path` would replace, if it can be written."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"{path} is a folder or a device: name a file to write.")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write {path}: {folder} is not a folder that you may change.")
    return target


@contextmanager
def replacing(paths: Sequence[PathLike]) -> Iterator[list[Path]]:
    """Give a stand-in for each path. They take the paths' places once all have been written."""
    targets = [destination(path) for path in paths]
    parts = [
        target.with_name(f".{uuid.uuid4().hex[:12]}{Path(path).suffix}")
        for path, target in zip(paths, targets, strict=True)
    ]
    try:
        for target in targets:
            target.parent.mkdir(parents=True, exist_ok=True)
        yield parts
        for part, target in zip(parts, targets, strict=True):
            with part.open("rb+") as stream:
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, part)
        for part, target in zip(parts, targets, strict=True):
            part.replace(target)
    finally:
        for part in parts:
            if part.exists():
                part.unlink()


def write_bytes(path: PathLike, data: bytes) -> Path:
    with replacing([path]) as (part,):
        part.write_bytes(data)
    return Path(path)
