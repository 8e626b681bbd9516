"""Files that are packed by gzip, bzip2, xz or zip."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from spatialpyro.errors import DataError, some
from spatialpyro.tables.text import MOST_BYTES, checked_path

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_CHUNK = 2**24


@contextlib.contextmanager
def unpacked(path: str | Path) -> Iterator[Path]:
    """The file itself or, for as long as this lasts, a private copy of what it holds."""
    file = checked_path(path)
    kind = file.suffix.lower()
    if kind not in (*_OPENERS, ".zip"):
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            inner = _unzipped(file, Path(folder)) if kind == ".zip" else _decompressed(file, Path(folder))
        except (OSError, EOFError, RuntimeError, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise DataError(f"Cannot unpack {file.name}: {error}. Check that it is whole, or unpack it.") from error
        if inner.suffix.lower() in (*_OPENERS, ".zip", ".tar"):
            raise DataError(f"{file.name} holds another archive, {inner.name}. Unpack it first.")
        yield checked_path(inner)


def _decompressed(file: Path, folder: Path) -> Path:
    with _OPENERS[file.suffix.lower()](file) as stream:
        _copy(stream, folder / file.stem)
    return folder / file.stem


def _unzipped(file: Path, folder: Path) -> Path:
    """The one file of an archive, or the one shapefile with its companions. No folder of the archive is made."""
    with zipfile.ZipFile(file) as archive:
        names = {
            one.filename: PurePosixPath(one.filename.replace("\\", "/"))
            for one in archive.infolist()
            if not one.is_dir()
        }
        names = {member: name for member, name in names.items() if not name.name.startswith(".")}
        chosen = [name for name in names.values() if name.suffix.lower() == ".shp"] or list(names.values())
        if len(chosen) != 1:
            raise DataError(
                f"{file.name} holds {len(chosen)} files: {some(map(str, chosen))}. Unpack it, and read the one you "
                "want."
            )
        for member, name in names.items():
            if name.with_suffix("") == chosen[0].with_suffix(""):
                with archive.open(member) as stream:
                    _copy(stream, folder / name.name)
    return folder / chosen[0].name


def _copy(stream: Any, target: Path) -> None:
    with target.open("wb") as copy:
        while chunk := stream.read(_CHUNK):
            copy.write(chunk)
            if copy.tell() > MOST_BYTES:
                raise DataError(
                    f"{target.name} unpacks to more than {MOST_BYTES / 2**30:g} GB. Read the columns that you need "
                    "with pandas, and pass the DataFrame."
                )
