"""The units that Grafana prints in cells, and conversion between those of one kind."""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

from rollwatch.core.records import Floats


class Unit(NamedTuple):
    kind: str
    """What it measures, named by its base unit. Empty for a bare number or a multiple of one."""
    factor: Decimal


def _all_units() -> dict[str, Unit]:
    units = {"": Unit("", Decimal(1)), "%": Unit("%", Decimal(1)), "ratio": Unit("%", Decimal(100))}
    multiples = {
        "": 0,
        "k": 1,
        "K": 1,
        "M": 2,
        "Mil": 2,
        "G": 3,
        "Bil": 3,
        "T": 4,
        "Tri": 4,
        "P": 5,
    }
    scales = {name: Decimal(1000) ** power for name, power in multiples.items()}
    scales |= {f"{name}i": Decimal(1024) ** power for power, name in enumerate("KMGTP", start=1)}
    counted = {"": "", "B": "B", "bytes": "B", "b": "bits", "bit": "bits", "bits": "bits"}
    counted |= {"B/s": "B/s", "Bps": "B/s", "b/s": "bits/s", "bps": "bits/s", "bit/s": "bits/s"}
    counted |= {
        f"{each}/s": "per second" for each in ("", "req", "ops", "io", "c", "rd", "wr", "p")
    }
    counted |= dict.fromkeys(("rps", "qps", "cps", "iops", "pps", "Hz"), "per second")
    counted |= dict.fromkeys(("req/m", "req/min", "ops/m", "ops/min", "c/m", "rpm"), "per minute")
    counted |= {name: name for name in ("cores", "W", "°C", "°F", "$", "€", "£")}
    for prefix, scale in scales.items():
        units |= {prefix + name: Unit(kind, scale) for name, kind in counted.items()}
    seconds = {
        "ns": "1e-9",
        "\u00b5s \u03bcs us": "1e-6",
        "ms": "1e-3",
        "s sec secs second seconds": "1",
        "min mins minute minutes": "60",
        "h hr hour hours": "3600",
        "d day days": "86400",
        "week weeks": "604800",
    }
    for names, factor in seconds.items():
        units |= dict.fromkeys(names.split(), Unit("s", Decimal(factor)))
    return units


UNITS = _all_units()
NAMES = tuple(UNITS)
CODES = {name: code for code, name in enumerate(NAMES)}
"""A small number for each unit. A bare number's is 0."""


def converted(values: Floats, ratio: Decimal) -> Floats:
    """Multiplies in decimal, so that `1.1 s` is exactly the number that `1100 ms` is."""
    different, which = np.unique(values, return_inverse=True)
    products = [float(Decimal(repr(value)) * ratio) for value in different.tolist()]
    return np.array(products, dtype=np.float64)[which]
