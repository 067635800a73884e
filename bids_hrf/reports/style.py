"""The look that all figures share."""

import base64
import io
import textwrap
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib as mpl
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's colours, which colour-blind readers can tell apart; brown replaces yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C6D31")
GREY = "#767676"
PERCENT = "% signal change"
WIDTH = 10.0  # inches
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # names are users' text
    "text.usetex": False,
}

Arguments = ParamSpec("Arguments")


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Draw in our style, whatever the user's own settings."""

    @wraps(draw)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
            return draw(*args, **kwargs)

    return wrapped


def panels(count: int, columns: int, height: float, **shared: Any) -> tuple[Figure, list[Any]]:
    """Return a figure with ``count`` axes in rows; ``height`` is that of a row in inches."""
    rows = -(-count // columns)
    figure = Figure(
        (WIDTH if count > 1 or columns == 1 else WIDTH * 0.6, rows * height + 0.6),
        layout="constrained",
    )
    FigureCanvasAgg(figure)
    axes = list(figure.subplots(rows, min(columns, count), squeeze=False, **shared).flat)
    for unused in axes[count:]:
        unused.remove()
    for panel in axes[:count] if count > 1 else ():
        panel.locator_params(nbins=4)
    return figure, axes[:count]


def short(name: object, width: int = 30) -> str:
    """Fit a name into two lines; a legend would hide one that starts with an underscore."""
    text = str(name)
    text = text if len(text) <= 2 * width else f"{text[: width + 5]}…{text[-(width - 12) :]}"
    return "\n".join(textwrap.wrap(text, width)).replace("_", "\u200b_", text.startswith("_"))


def unit_of(units: str) -> str:
    """Return the short form of a fit's units."""
    return PERCENT if units.startswith("percent") else "arbitrary units"


def data_uri(figure: Figure, dpi: int = 100) -> str:
    """Return the figure as an image that a page can hold."""
    with warnings.catch_warnings(), mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        warnings.simplefilter("ignore")  # glyphs that the font lacks; the page has the text too
        figure.set_dpi(dpi)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
    picture = Image.frombuffer("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
    return picture_uri(picture)


def picture_uri(picture: Image.Image) -> str:
    """Return pixels as an image that a page can hold."""
    stream = io.BytesIO()
    picture.convert("RGB").save(stream, "WEBP", quality=88, method=2)
    return "data:image/webp;base64," + base64.b64encode(stream.getvalue()).decode()
