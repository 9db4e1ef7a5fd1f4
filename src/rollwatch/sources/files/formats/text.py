"""Opens a file as text, whatever its compression, encoding and line ends, within the limits."""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

from rollwatch.errors import InputError
from rollwatch.settings.data import DataSettings

MEGABYTE = 10**6
HEAD_BYTES, BLOCK_BYTES = 2**12, 2**20
LONGEST_LINE = 16 * MEGABYTE
# Metrics shrink by 5 to 50 times, and gzip can reach about 1,000 on a run of one byte.
MOST_EXPANSION, EXPANSION_CHECKED_FROM = 500, 256 * MEGABYTE
# UTF-8 is not among them: the library takes a short one with a "€" for Windows-1252.
GUESSED_ENCODINGS = ["cp1252", "utf_16_le", "utf_16_be"]
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
    b"PAR1": "a Parquet file inside gzip",
    b"version https://git-lfs": "a Git LFS pointer",
}


@contextmanager
def _decompressed(path: Path) -> Iterator[tuple[IO[bytes] | gzip.GzipFile, IO[bytes]]]:
    """The file's content, and the file itself."""
    try:
        with path.open("rb") as raw:
            yield (gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw), raw
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path}: the gzip file is truncated or damaged. Copy it again") from error


def check_size(path: Path, size: int, limit: str, settings: DataSettings) -> None:
    """Refuses a file of `size` bytes if that is over the limit of this name."""
    megabytes = getattr(settings.limits, limit)
    if size > megabytes * MEGABYTE:
        raise InputError(
            f"{path}: more than {megabytes:,} MB after decompression. Split the file, or raise "
            f"data.limits.{limit}"
        )


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str
    size: int

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """The text, in which every line ends with a line feed."""
        with _decompressed(self.path) as (content, _):
            yield io.TextIOWrapper(content, encoding=self.encoding, newline=None)

    def next_line(self, stream: IO[str]) -> str:
        line = stream.readline(LONGEST_LINE)
        if len(line) == LONGEST_LINE:
            raise InputError(
                f"{self.path}: a line is longer than {LONGEST_LINE // MEGABYTE} MB, the most "
                "that a row may take"
            )
        return line


def _guessed(path: Path, sample: bytes) -> str:
    # No threshold, since a table is far from the prose that the library expects.
    found = from_bytes(sample, threshold=math.inf, cp_isolation=GUESSED_ENCODINGS)
    for match in (one for best in found for one in (best, *best.submatch)):
        # Nearly any bytes decode as UTF-16, but not to the digits and letters that a table has.
        if match.encoding == "cp1252" or re.search("[ -~]{2}", str(match)):
            return codecs.lookup(match.encoding).name
    raise InputError(f"{path}: this is not text in the expected encoding. Set data.encoding")


def _measured(path: Path, known: str | None, limit: str, settings: DataSettings) -> TextFile:
    """Decodes the whole file once, keeping none of it."""
    encoding = known or "utf-8"
    decoder = codecs.getincrementaldecoder(encoding)()
    size, line, accented = 0, 1, False
    with _decompressed(path) as (content, raw):
        while True:
            block = content.read(BLOCK_BYTES)
            size += len(block)
            check_size(path, size, limit, settings)
            if size > EXPANSION_CHECKED_FROM and size > MOST_EXPANSION * raw.tell():
                raise InputError(
                    f"{path}: it expands more than {MOST_EXPANSION} times, which tables do not. "
                    "If it is one, decompress it first"
                )
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeDecodeError as error:
                good = error.object[: error.start]
                # Sound UTF-8 with one bad byte is damaged, and not Windows-1252.
                if not known and not accented and good.isascii():
                    return _measured(path, _guessed(path, error.object), limit, settings)
                line += good.count(b"\n")
                raise InputError(
                    f"{path}, line {line}: these bytes are not {encoding} text. The file is "
                    "truncated or damaged, or needs data.encoding"
                ) from error
            except UnicodeError as error:
                raise InputError(f"{path}: {error}. Correct data.encoding") from error
            if "\0" in text:
                line += text.count("\n", 0, text.index("\0"))
                raise InputError(f"{path}, line {line}: a zero byte. This is not a whole text file")
            if not block:
                return TextFile(path, encoding, size)
            line += text.count("\n")
            accented = accented or not text.isascii()


def text_file(path: Path, limit: str, settings: DataSettings) -> TextFile:
    """Finds a file's encoding, and checks that it is whole and within the limit of this name."""
    check_size(path, path.stat().st_size, limit, settings)
    with _decompressed(path) as (content, _):
        head = content.read(HEAD_BYTES)
    for start, what in OTHER_FORMATS.items():
        if head.startswith(start):
            raise InputError(f"{path}: this is {what}. Save it as CSV, JSON or Parquet")
    marked = identify_sig_or_bom(head)[0]
    known = "utf-8-sig" if marked == "utf_8" else marked or settings.encoding
    if not known and b"\0" in head:
        known = _guessed(path, head)
    return _measured(path, known, limit, settings)
