"""From a file to a grid of text, by the library for its kind."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterable
from itertools import islice, repeat
from pathlib import Path
from typing import Any

import clevercsv
import polars as pl
import python_calamine
from bs4.dammit import UnicodeDammit

from .dataset import DataError
from .schema import Hints

MOST_BYTES, MOST_CELLS = 4 * 10**9, 10**9
Cells = tuple[pl.DataFrame, int | None]
"""And the line of its first row, if the file names its columns apart from its rows."""


def _only_member(path: Path) -> io.BufferedIOBase:
    archive = zipfile.ZipFile(path)
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX|/$", name)]
    if len(names) != 1:
        raise DataError(f"{path} holds {len(names)} files, expected one table; unpack it")
    return archive.open(names[0])  # type: ignore[return-value]


UNPACKERS = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zip": _only_member}


def _within_limit(path: Path, count: int, most: int, what: str) -> None:
    if count > most:
        raise DataError(f"{path} has over {most:,} {what}, which is the limit; read a part of it")


def read_text(path: Path, hints: Hints) -> bytes:
    """In UTF-8, with lines that end in a line feed, after a carriage return or not."""
    with UNPACKERS.get(path.suffix.lower(), io.FileIO)(path) as file:  # type: ignore[operator]
        content = file.read() if isinstance(file, io.FileIO) else file.read(MOST_BYTES + 1)
    _within_limit(path, len(content), MOST_BYTES, "bytes")
    if hints.encoding:
        content = content.decode(hints.encoding).lstrip("\ufeff").encode()
    elif not content.isascii():  # which is UTF-8 already
        found = UnicodeDammit(content, user_encodings=["utf-8", "cp1252"])
        is_whole = found.unicode_markup is not None and not found.contains_replacement_characters
        content = (found.unicode_markup or "").lstrip("\ufeff").encode() if is_whole else b"\0"
    if b"\0" in content:
        raise DataError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; give --encoding")
    return (
        re.sub(rb"\r+\n?", b"\n", content) if re.search(rb"\r[^\n]", content[: 2**20]) else content
    )


def _split(path: Path, text: bytes, quote: str = '"') -> pl.DataFrame:
    sample = [line[:200].strip() for line in islice(filter(bytes.strip, io.BytesIO(text)), 100)]
    dialect = clevercsv.Detector().detect(
        b"\n".join(sample[-12:]).decode(errors="ignore"), delimiters=list(",;\t| ")
    )
    delimiter = (dialect and dialect.delimiter) or ","
    if delimiter == " ":  # columns that are lined up
        text = re.sub(rb"(?m)^ +| +(?= )", b"", text)

    def cells_for(lines: Iterable[bytes]) -> pl.DataFrame:
        width = 1 + max(map(bytes.count, lines, repeat(delimiter.encode())), default=0)
        _within_limit(path, width * text.count(b"\n"), MOST_CELLS, "cells")
        schema = dict.fromkeys(map(str, range(width)), pl.String)
        options: Any = {"separator": delimiter, "quote_char": quote, "missing_columns": "insert"}
        return pl.read_csv(text or b"\n", has_header=False, schema=schema, **options)

    try:
        return cells_for(islice(io.BytesIO(text), 1000))
    except pl.exceptions.PolarsError:  # a later row may be longer, but looking takes a while
        return cells_for(io.BytesIO(text))


def _of_text(path: Path, hints: Hints) -> Cells:
    return _split(path, read_text(path, hints)), None


def _of_arff(path: Path, hints: Hints) -> Cells:
    head, *body = re.split(rb"(?im)^\s*@data\s*\n", read_text(path, hints), maxsplit=1)
    found = re.findall(r"""(?im)^\s*@attribute\s+('.*?'|".*?"|\S+)\s+(\S+)""", head.decode())
    if not body or not found:
        raise DataError(f"{path} has no @attribute or no @data, expected an ARFF file")
    names, text = [name.strip("'\"") for name, _ in found], re.sub(rb"(?m)^%.*", b"", body[0])
    if found[0][1].lower() == "relational":  # the UEA archive's: a quoted line for each feature
        count = text.lstrip().partition(b"\n")[0].count(rb"\n") + 1
        steps = range(len(names) - 2)
        names = [f"dim{at}_t{step}" for at in range(count) for step in steps] + names[-1:]
        text = re.sub(rb"""(?m)^(['"])(.*?)\1""", rb"\2", text).replace(rb"\n", b",")
    cells = _split(path, text, "'" if b"'" in text else '"')
    if cells.width != len(names):
        raise DataError(f"{path} has {cells.width} values a row, but {len(names)} attributes")
    return cells.rename(dict(zip(cells.columns, names, strict=True))), head.count(b"\n") + 2


def _of_workbook(path: Path, hints: Hints) -> Cells:
    book = python_calamine.load_workbook(str(path))
    if hints.sheet not in (None, *book.sheet_names):
        raise DataError(f"{path} has the sheets {book.sheet_names}, but got {hints.sheet!r}")
    names = [hints.sheet] if hints.sheet else book.sheet_names
    sheets = {
        name: book.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)
        for name in names
    }
    tables = [name for name in names if len(sheets[name]) > 1 and len(sheets[name][0]) > 1] or names
    if len(tables) > 1:
        raise DataError(f"{path} has tables in the sheets {tables}; give --sheet")
    rows = [
        [(repr(x).removesuffix(".0") if isinstance(x, float) else str(x)) or None for x in row]
        for row in sheets[tables[0]]
    ] or [[None]]
    return pl.DataFrame(
        rows, dict.fromkeys(map(str, range(len(rows[0]))), pl.String), orient="row"
    ), None


def _of_parquet(path: Path, _: Hints) -> Cells:
    table = pl.scan_parquet(path.resolve(), glob=False)
    cells = table.select(pl.len()).collect().item() * table.collect_schema().len()
    _within_limit(path, cells, MOST_CELLS, "cells")
    return table.cast(pl.String).collect(), 1


READERS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat", ".zip"), _of_text),
    **dict.fromkeys((".xlsx", ".xls", ".ods"), _of_workbook),
    **dict.fromkeys((".parquet", ".pq"), _of_parquet),
    ".arff": _of_arff,
}
DAMAGE = (EOFError, UnicodeError, LookupError, gzip.BadGzipFile, lzma.LZMAError, zlib.error)


def kind_of(path: Path) -> str:
    """Its suffix, before any that says that it is compressed."""
    inner = path.with_suffix("") if path.suffix.lower() in UNPACKERS else path
    return (inner.suffix or path.suffix).lower()


def read_cells(path: Path, hints: Hints) -> Cells:
    _within_limit(path, path.stat().st_size, MOST_BYTES, "bytes")
    try:
        return READERS[kind_of(path)](path, hints)
    except pl.exceptions.PolarsError as error:
        advice = "; look for a stray quote" * (READERS[kind_of(path)] is not _of_parquet)
        cause = str(error).partition("\n")[0][:150]
        raise DataError(f"{path} cannot be read as a table: {cause}{advice}") from None
    except (*DAMAGE, zipfile.BadZipFile, python_calamine.CalamineError) as error:
        raise DataError(f"{path} is damaged, or not what its name says: {error}") from None
