"""Pieces of Plotly figures."""

import html
import textwrap
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Trace = dict[str, Any]
# Okabe and Ito's colours, which stay distinct with colour blindness.
BLUE, GREEN, RED, GREY = "#0072b2", "#009e73", "#d55e00", "#9aa5b3"
NINETY = 1.645  # standard deviations to each side, for a 90% interval
# A line with no more points than this shows each of them.
FEW_POINTS = 12
PERCENT = {"tickformat": ".0%", "range": [0, 1.02]}


def shortened(text: object, most: int = 200) -> str:
    text = " ".join(str(text).split())
    return text if len(text) <= most else f"{text[: most - 1]}…"


def label(text: object, width: int = 40, lines: int = 5) -> str:
    """Wrapped text that Plotly shows as it is, rather than as tags or a template."""
    wrapped = textwrap.wrap(shortened(text, width * lines), width, max_lines=lines, placeholder="…")
    escaped = "<br>".join(html.escape(one, quote=False) for one in wrapped)
    return escaped.replace("%{", "%&#123;").replace("$", "&#36;")


def written_day(day: date) -> str:
    return f"{day.day} {day:%b %Y}"


def shown_of(shown: int, everything: int, things: str) -> str:
    return f" Shown: {shown:,} of {everything:,} {things}." if shown < everything else ""


def values(column: ArrayLike) -> list[Any]:
    """A column as a list for Plotly, rounded to keep the file small."""
    series = pd.Series(np.asarray(column))
    if pd.api.types.is_float_dtype(series):
        return [None if np.isnan(value) else float(f"{value:.5g}") for value in series]
    return list(series.astype(str) if pd.api.types.is_datetime64_any_dtype(series) else series)


def line(x: ArrayLike, y: ArrayLike, colour: str = BLUE, *, dash: str = "solid", **more: Any) -> Trace:
    mode = "lines" if np.size(x) > FEW_POINTS or dash != "solid" else "lines+markers"
    return {"x": values(x), "y": values(y), "mode": mode, "line": {"color": colour, "dash": dash}} | more


def points(x: ArrayLike, y: ArrayLike, marker: dict[str, Any], **more: Any) -> Trace:
    return {"x": values(x), "y": values(y), "mode": "markers", "marker": marker} | more


def band(x: ArrayLike, low: ArrayLike, high: ArrayLike, colour: str = BLUE, **more: Any) -> Trace:
    outline = {"x": values(x) + values(x)[::-1], "y": values(low) + values(high)[::-1], "mode": "lines"}
    style = {"fill": "toself", "fillcolor": colour + "30", "line": {"color": colour + "30", "width": 1}}
    return outline | style | {"hoverinfo": "skip", "showlegend": False} | more


def axes(x: str, y: str, **more: Any) -> dict[str, Any]:
    """A layout with these titles. `xaxis` and `yaxis` in `more` add to them."""
    titled = {name: {"title": {"text": text}} | more.pop(name, {}) for name, text in [("xaxis", x), ("yaxis", y)]}
    return titled | {"showlegend": False} | more
