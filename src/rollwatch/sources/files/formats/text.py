"""Opens a file as text, whatever its compression, encoding and line ends, within the limits."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from rollwatch.errors import InputError
from rollwatch.settings.data import DataSettings

MEGABYTE = 10**6
BLOCK_BYTES = 2**20
LONGEST_LINE = 16 * MEGABYTE
# Metrics shrink by 5 to 50 times, and gzip can reach about 1,000 on a run of one byte.
MOST_EXPANSION, EXPANSION_CHECKED_FROM = 500, 256 * MEGABYTE
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


def _likely_encodings(path: Path, head: bytes, settings: DataSettings) -> list[str]:
    for start, what in OTHER_FORMATS.items():
        if head.startswith(start):
            raise InputError(f"{path}: this is {what}. Save it as CSV, JSON or Parquet")
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return [encoding]
    if settings.encoding:
        return [settings.encoding]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) // 4:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return ["utf-8", "cp1252"]


def _measured(path: Path, encoding: str, limit: str, settings: DataSettings) -> TextFile:
    """Decodes the whole file once, keeping none of it."""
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
                if encoding == "utf-8" and not accented and good.isascii():
                    raise
                line += good.count(b"\n")
                raise InputError(
                    f"{path}, line {line}: these bytes are not {encoding} text. The file is "
                    "truncated or damaged, or needs data.encoding"
                ) from error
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
        head = content.read(256)
    for encoding in _likely_encodings(path, head, settings):
        with suppress(UnicodeError):
            return _measured(path, encoding, limit, settings)
    raise InputError(f"{path}: this is not text in the expected encoding. Set data.encoding")
