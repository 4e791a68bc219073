"""Reads a text file, whatever its encoding and line ends; and makes a list of names distinct."""

import codecs
import stat
from collections.abc import Iterable
from pathlib import Path

from fdrom.base.errors import InputError

MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}


def check_file(path: str | Path, largest: int) -> Path:
    """Refuse what is no regular file, or has more than `largest` bytes, before any of it is read."""
    try:
        status = Path(path).stat()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"cannot read {path}: it is not a regular file")
    if status.st_size > largest:
        raise InputError(f"{path} has {status.st_size / 1e6:.1f} MB; the limit is {largest / 1e6:g} MB")
    return Path(path)


def read_text(path: str | Path, largest: int = 10_000_000) -> str:
    """A file's text with Unix line ends, from UTF-8, UTF-16, UTF-32 or a legacy code page."""
    try:
        data = check_file(path, largest).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Code pages agree on digits and Latin letters, so a wrong guess can garble only a title or a name.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    """By fixed rules: charset-normalizer's statistics misread short tables of numbers, even in valid UTF-8."""
    for name, marks in MARKS.items():
        if data.startswith(marks):
            return name
    if data[1::2].count(0) > len(data) / 4:
        return "utf-16-le"
    return "utf-16-be" if data[::2].count(0) > len(data) / 4 else "utf-8"


def distinct(wanted: Iterable[str]) -> list[str]:
    """A name that is taken gains its place in the list."""
    names: list[str] = []
    for number, name in enumerate(wanted):
        while name in names:
            name = f"{name}_{number}"
        names.append(name)
    return names
