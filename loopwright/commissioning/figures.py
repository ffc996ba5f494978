"""Making and saving matplotlib figures. It is slow to import, so that waits until one is drawn."""

import io
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from loopwright.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FileName = str | os.PathLike[str]


def new_figure(title: str, height: float) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, height), layout="constrained")
    figure.suptitle(title, parse_math=False)
    return figure


def label_axes(axes: "Axes", x: str, y: str) -> None:
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.grid(alpha=0.3)


def picture_path(name: FileName) -> Path:
    if Path(name).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{name}: a picture's name must end in .png, .svg or .pdf")
    return Path(name)


def _render(figure: "Figure", target: Path | io.StringIO, **options: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a letter that the font lacks shows as a box
        figure.savefig(target, **options)


def save_figure(figure: "Figure", path: FileName) -> None:
    try:
        _render(figure, picture_path(path), dpi=110)
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def as_svg(figure: "Figure") -> str:
    """The figure with its text left as text, for a browser to draw in any script."""
    import matplotlib

    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        _render(figure, file, format="svg", metadata={"Date": None})
    return file.getvalue()
