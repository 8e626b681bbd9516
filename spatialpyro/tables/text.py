"""Reading text files in the encodings in which people save them."""

from __future__ import annotations

import codecs
import unicodedata
from pathlib import Path

from spatialpyro.errors import DataError, OptionError

MOST_BYTES = 2 * 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def checked_path(path: str | Path) -> Path:
    """The path of a file that exists, is not empty, and is small enough to read."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no file {str(file)!r}. Check the path and the working directory.")
    size = file.stat().st_size
    if size == 0:
        raise DataError(f"{file.name} is empty.")
    if size > MOST_BYTES:
        raise DataError(
            f"{file.name} has {size / 2**30:.1f} GB, and the limit is {MOST_BYTES / 2**30:g} GB. "
            "Read the columns that you need with pandas, and pass the DataFrame."
        )
    return file


def read_text(path: str | Path, encoding: str | None = None) -> tuple[str, str | None]:
    """A file's text with ``\\n`` line ends, and the legacy encoding that was inferred, if one was."""
    file = checked_path(path)
    raw = file.read_bytes()
    inferred = None
    encoding = encoding or _unicode_encoding(raw)
    if encoding is None:
        encoding = inferred = _legacy_encoding(raw, file.name)
    try:
        text = raw.decode(encoding)
    except LookupError as error:
        raise OptionError(
            f"encoding={encoding!r} is unknown. Use one such as 'utf-8', 'cp1252' or 'gb18030'."
        ) from error
    except UnicodeError as error:
        line = raw[: getattr(error, "start", 0)].count(b"\n") + 1
        raise DataError(f"Line {line} of {file.name} is not {encoding}. Pass the right encoding=.") from error
    if "\0" in text:
        raise DataError(f"{file.name} is not a text file in {encoding}. Check its format, or pass encoding=.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), inferred


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    head = raw[:4000]
    if head.count(0) > len(head) / 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8" if _decoded(raw, "utf-8") is not None else None


def _decoded(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeError:
        return None


def _legacy_encoding(raw: bytes, name: str) -> str:
    """Windows-1252 or GB18030, where only one reading makes sense.

    General detectors misjudge tables, which are mostly digits. But Western text has its accented letters one or two
    at a time, and common Chinese characters take two high bytes each.
    """
    lines = [line for line in raw.splitlines() if not line.isascii()][:2000]
    sample = b"\n".join(lines)
    if sum(not character.isascii() for character in sample.decode("utf-8", "ignore")) > 2 * sample.decode(
        "utf-8", "replace"
    ).count("\ufffd"):
        return "utf-8"  # with stray bytes, which decoding will point out
    western = _decoded(sample, "cp1252")
    chinese = _decoded(sample, "gb18030")
    if chinese is not None:
        foreign = [character for character in chinese if not character.isascii()]
        common = sum(_is_common_chinese(character) for character in foreign)
        if common >= 0.8 * len(foreign) and len(set(foreign)) > 1:
            return "gb18030"
    if western is not None:
        high = [not character.isascii() for character in western]
        crowded = sum(a and b and c for a, b, c in zip(high, high[1:], high[2:], strict=False))
        if crowded <= 0.05 * sum(high):
            return "cp1252"
    line = raw[: raw.index(lines[0])].count(b"\n") + 1
    raise DataError(
        f"The encoding of {name} is unclear: line {line} is not UTF-8, and "
        "is neither plainly Windows-1252 nor GB18030. "
        "Pass encoding=."
    )


def _is_common_chinese(character: str) -> bool:
    return unicodedata.east_asian_width(character) in "WFA" and len(character.encode("gb2312", "ignore")) == 2
