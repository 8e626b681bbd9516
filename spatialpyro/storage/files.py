"""Saving and opening files of any format so far."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from spatialpyro._version import __version__
from spatialpyro.errors import StorageError
from spatialpyro.storage.format_1 import from_format_1
from spatialpyro.storage.group import Group
from spatialpyro.storage.netcdf import read_netcdf, write_netcdf

FORMAT = 3
# From each earlier format to the next. Format 3 only adds entries, without which a reader of format 2 would go wrong.
_MIGRATIONS: dict[int, Callable[[Group], Group]] = {1: from_format_1, 2: lambda root: root}

_Content = TypeVar("_Content")


def write_file(path: str | Path, kind: str, root: Group, build: Callable[[Group], object] | None = None) -> None:
    """Write a file of this ``kind``. With ``build``, it takes the path only after it has been opened once."""
    target = _as_path(path)
    root.attributes |= {"spatialpyro_format": FORMAT, "spatialpyro_version": __version__, "spatialpyro_kind": kind}

    def check(draft: Path) -> None:
        try:
            read_file(draft, kind, build or id)
        except StorageError as error:
            raise StorageError(
                f"Nothing was saved, because the file would not open again ({error.__cause__}). Use numbers, text or "
                "dates without a time zone as ids and periods."
            ) from error

    write_netcdf(target, root, None if build is None else check)


def read_file(path: str | Path, kind: str, build: Callable[[Group], _Content]) -> _Content:
    """What ``build`` makes of a file of this ``kind``, after any migration."""
    source = _as_path(path)
    if not source.is_file():
        raise StorageError(f"There is no file {str(source)!r}. Check the path.")
    try:
        root = read_netcdf(source, partial(_check_header, source.name, kind))
    except StorageError:
        raise
    except Exception as error:
        raise StorageError(
            f"{source.name} is truncated, damaged or no netCDF file ({error}). Restore it, or save it again."
        ) from error
    try:
        for older in range(root["spatialpyro_format"], FORMAT):
            root = _MIGRATIONS[older](root)
        return build(root)
    except Exception as error:
        raise StorageError(
            f"{source.name} is a netCDF file, but its content is not a valid {kind}: {error}. If it was changed after "
            "saving, restore it."
        ) from error


def _as_path(path: str | Path) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise StorageError(f"A file's path is text or a Path, not {path!r}.")
    return Path(path).expanduser()


def _check_header(name: str, kind: str, attributes: Mapping[str, Any]) -> None:
    version = attributes.get("spatialpyro_format")
    if version is None:
        raise StorageError(f"{name} is not from spatialpyro, and no {kind}. Check the path.")
    if version > FORMAT:
        raise StorageError(
            f"{name} has format {version}, from spatialpyro {attributes.get('spatialpyro_version')}, but this version "
            f"reads up to format {FORMAT}. Upgrade spatialpyro."
        )
    if attributes.get("spatialpyro_kind") != kind:
        raise StorageError(f"{name} is a {attributes.get('spatialpyro_kind')}, and no {kind}. Check the path.")
