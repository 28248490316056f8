"""One self-contained HTML file, from sections of charts, tables and notes. Plotly draws the charts."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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
class Listing:
    title: str
    note: str
    rows: pd.DataFrame
    wide: bool = True

    @property
    def cells(self) -> list[list[str]]:
        return [[_cell(value) for value in row] for row in self.rows.astype(object).itertuples(index=False)]

    @property
    def is_number(self) -> list[bool]:
        return [pd.api.types.is_numeric_dtype(kind) for kind in self.rows.dtypes]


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


Part = Chart | Listing | Note | Picker


def render(title: str, summary: str, sections: Mapping[str, Sequence[Part]]) -> str:
    scripts = [get_plotlyjs(), (HERE / "page.js").read_text("utf-8")]
    # The browser runs these two scripts and no other, and fetches nothing.
    allowed = " ".join(
        f"'sha256-{base64.b64encode(hashlib.sha256(one.encode()).digest()).decode()}'" for one in scripts
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string((HERE / "page.html").read_text("utf-8")).render(
        title=title,
        summary=summary,
        sections=sections,
        scripts=map(Markup, scripts),
        policy=f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data: blob:",
    )


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
