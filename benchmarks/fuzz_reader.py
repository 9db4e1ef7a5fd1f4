"""Fuzzes the reader: times, numbers with units, JSON shapes, and whole files with bytes changed.

    python -m benchmarks.fuzz_reader [ROUNDS] [SEED]

Any error but one of rollwatch's own messages is a crash. It takes minutes, so CI leaves it out.
"""

import gzip
import json
import random
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rollwatch.core.dates import parse_time
from rollwatch.errors import RollwatchError
from rollwatch.lake.checks import audit
from rollwatch.settings.root import Settings
from rollwatch.sources.files.reader import read_dataset
from tests.support import dialects
from tests.support.datasets import T0, minute, write

TIMES = (
    *("2024-01-15T12:00:00.123+05:30", "Mon, 15 Jan 2024 12:00:00 GMT", "01/02/24 1:05 PM"),
    *("1705320000000", "20240115T120000Z", "2024-10-27 02:30", "45306.5", "15. März 2024"),
)
NUMBERS = ("950 ms", "1.2K req/s", "1.234,5", "-1e-3", "12 %", "1'234.5 MiB", "NaN", "$5", "0")
PIECES = (
    *"0123456789-+:.,;/|\t\n\r \"'{}[]\\=#%eETZ\0²٣é\u2212\u00a0\ufeff",
    *("99999999999", "e999", "may", "UTC", "PM", "null", "\\ud800", "sep=", "time", "24:00"),
)
ODD_VALUES = (None, True, 0, -1.5, 1e308, 10**30, "", "x", "\ud800", [], {}, [[]], [None], {"": {}})
DOCUMENTS = (
    {
        "status": "success",
        "warnings": [],
        "data": {"result": [{"metric": {"app": "a"}, "values": [[T0, "1"], [T0 + 60, "2"]]}]},
    },
    {"MetricDataResults": [{"Id": "m", "Label": "c", "Timestamps": [minute(0)], "Values": [1]}]},
    [{"time": T0, "labels": {"service": "a"}, "cpu": 1}, {"time": T0 + 60, "service": "a", "b": 2}],
)


def garbled(text: str, rng: random.Random) -> str:
    for _ in range(rng.choice((1, 1, 1, 2, 4))):
        at = rng.randint(0, len(text))
        text = text[:at] + rng.choice(("", *PIECES)) + text[at + rng.choice((0, 0, 1, 1, 3)) :]
    return text


def reshaped(value: Any, rng: random.Random) -> Any:
    if rng.random() < 0.07:
        return rng.choice((*ODD_VALUES, [value], {"data": value}))
    if isinstance(value, dict):
        return {key: reshaped(each, rng) for key, each in value.items() if rng.random() < 0.97}
    return [reshaped(each, rng) for each in value] if isinstance(value, list) else value


def _read(folder: Path, zone: str = "UTC") -> None:
    settings = Settings().changed(data={"timezone": zone})
    audit(read_dataset(folder, settings), settings)


def times(_: Path, rng: random.Random) -> None:
    parse_time(garbled(rng.choice(TIMES), rng), rng.choice(("UTC", "Europe/Berlin")))


def units(folder: Path, rng: random.Random) -> None:
    cells = rng.sample([garbled(rng.choice(NUMBERS), rng), rng.choice(NUMBERS)], 2)
    rows = "".join(f"{minute(at)};m;{cell}\n" for at, cell in enumerate(cells))
    header = rng.choice(("time;metric;value", "time;service;cpu"))
    _read(write(folder, {"metrics/a.csv": f"{header}\n{rows}"}))


def json_shapes(folder: Path, rng: random.Random) -> None:
    document = reshaped(rng.choice(DOCUMENTS), rng)
    as_lines = isinstance(document, list) and rng.random() < 0.5
    text = "\n".join(map(json.dumps, document if as_lines else [document]))
    _read(write(folder, {"metrics/a.json": garbled(text, rng) if rng.random() < 0.3 else text}))


def whole_files(folder: Path, rng: random.Random) -> None:
    dialects.write_in_dialects(folder, rng.randrange(10**9))
    path = rng.choice(sorted(path for path in folder.rglob("*") if path.is_file()))
    content = path.read_bytes()
    if path.suffix == ".gz" and rng.random() < 0.5:
        content = gzip.decompress(content)
    if rng.random() < 0.2:
        content = content[: rng.randrange(len(content))]
    elif rng.random() < 0.5:
        content = garbled(content.decode("latin-1"), rng).encode("latin-1", "replace")
    else:
        at = rng.randrange(len(content))
        content = content[:at] + rng.randbytes(1) + content[at + 1 :]
    path.write_bytes(content)
    _read(folder, dialects.ZONE)


TRIES_PER_ROUND: dict[Callable[[Path, random.Random], None], int] = {
    times: 30,
    units: 6,
    json_shapes: 6,
    whole_files: 1,
}


def measure(rounds: int = 2_000, seed: int = 0) -> dict:
    results: Counter[str] = Counter()
    for target, tries in TRIES_PER_ROUND.items():
        for number in range(rounds * tries):
            name = f"{target.__name__} {seed} {number}"
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error"):
                try:
                    target(Path(folder), random.Random(name))
                    results[f"{target.__name__}_read"] += 1
                except RollwatchError:
                    results[f"{target.__name__}_refused"] += 1
                except Exception:
                    results["crashes"] += 1
                    print(name, traceback.format_exc(), file=sys.stderr)
    return {"crashes": 0} | results


if __name__ == "__main__":
    outcome = measure(*map(int, sys.argv[1:]))
    print(json.dumps(outcome, indent=2))
    sys.exit(bool(outcome["crashes"]))
