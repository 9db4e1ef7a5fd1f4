"""Self-contained HTML pages, with their plots inside them."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rollwatch.core.files import atomic_file

BLUE, RED, ORANGE, GREY = "#0072b2", "#c23b22", "#e69f00", "#7a7f87"


@dataclass
class Plot:
    title: str
    svg: bytes = b""

    @property
    def address(self) -> str:
        """For an `img` element, in which an SVG can run nothing."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg).decode()}"


@contextmanager
def drawing(plot: Plot, x_label: str, y_label: str, width: float = 4.8) -> Iterator[Axes]:
    """Yields axes to draw on, and then keeps the picture in `plot`."""
    figure = Figure(figsize=(width, 3.3), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e8eb")
    yield axes
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    plot.svg = picture.getvalue()


def write_page(path: Path, template: str, **values: Any) -> None:
    """Fills a template of this package's `templates` folder. All text is escaped."""
    environment = Environment(
        loader=PackageLoader("rollwatch.evaluation"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with atomic_file(path) as scratch:
        scratch.write_text(environment.get_template(template).render(values), encoding="utf-8")
