"""One self-contained HTML file, from sections of charts, tables and notes. Plotly draws the charts."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import jinja2
import pandas as pd
from markupsafe import Markup
from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Chart:
    """Plotly reads tags in any text, so users' text must have passed through `charts.label`."""

    title: str
    note: str
    traces: list[dict[str, Any]]
    layout: dict[str, Any] = field(default_factory=dict)
    wide: bool = True

    @property
    def figure(self) -> str:
        return str(to_json_plotly({"data": self.traces, "layout": self.layout}))


@dataclass(frozen=True)
class Share:
    """A cell with a bar, and perhaps a tick to compare it with."""

    share: float
    tick: float | None = None


@dataclass(frozen=True)
class Figure:
    """A cell with a number, and how it is written."""

    value: float
    text: str


@dataclass(frozen=True)
class Heat:
    """A cell coloured by a chance."""

    heat: float
    is_rough: bool


@dataclass(frozen=True)
class LearnerLink:
    """A cell that opens that learner."""

    learner_id: str
    name: str


@dataclass(frozen=True)
class Dots:
    """A cell with a dot for each row of `place` from 0 to 1, `size`, `flagged` and `text`."""

    dots: list[Any]


@dataclass(frozen=True)
class Listing:
    """A table. On a narrow screen a `list` stacks each row's cells, and a `grid` keeps its columns.

    A `sortable` is a list that a click on a heading sorts.
    """

    title: str
    note: str
    rows: pd.DataFrame
    wide: bool = True
    style: Literal["list", "grid", "sortable"] = "list"

    @property
    def cells(self) -> list[list[Any]]:
        return [[_cell(value) for value in row] for row in self.rows.astype(object).itertuples(index=False)]

    @property
    def is_number(self) -> list[bool]:
        return [
            pd.api.types.is_numeric_dtype(column) or any(isinstance(cell, Figure) for cell in column)
            for _, column in self.rows.items()
        ]


@dataclass(frozen=True)
class Note:
    title: str
    note: str
    wide: bool = True


@dataclass(frozen=True)
class Picker:
    """Shows the parts of one option at a time."""

    title: str
    note: str
    options: Mapping[str, Sequence["Part"]]
    wide: bool = True


@dataclass(frozen=True)
class Learners:
    """Shows one learner at a time, drawn in the browser from `data`."""

    title: str
    note: str
    names: Mapping[str, str]  # by id, in the order of `data`
    first: str
    data: dict[str, Any]
    wide: bool = True


Part = Chart | Listing | Note | Picker | Learners


def render(title: str, summary: str, sections: Mapping[str, Sequence[Part]]) -> str:
    scripts = [get_plotlyjs(), *((HERE / name).read_text("utf-8") for name in ("page.js", "learners.js"))]
    # The browser runs these scripts and no other, and fetches nothing.
    allowed = " ".join(
        f"'sha256-{base64.b64encode(hashlib.sha256(one.encode()).digest()).decode()}'" for one in scripts
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "ensure_ascii": False, "allow_nan": False}
    return environment.from_string((HERE / "page.html").read_text("utf-8")).render(
        title=title,
        summary=summary,
        sections=sections,
        style=Markup((HERE / "page.css").read_text("utf-8")),
        scripts=map(Markup, scripts),
        policy=f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data: blob:",
    )


def _cell(value: Any) -> Any:
    if isinstance(value, Share | Figure | Heat | LearnerLink | Dots):
        return value
    if pd.isna(value):
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
