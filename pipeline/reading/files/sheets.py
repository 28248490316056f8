"""Small tables that people keep in spreadsheets, such as catalogs and anchors."""

import io
import re
import unicodedata
from collections.abc import Collection
from functools import lru_cache
from itertools import islice

import pandas as pd

DELIMITERS = ",\t;|"
MOST_TITLE_LINES = 20


@lru_cache(4096)
def plain(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def read_sheet(text: str, key_names: Collection[str], wanted: str | None = None) -> pd.DataFrame:
    """The table as trimmed text under `plain` names.

    Its header is the first line that has one of `key_names`, and it is empty if no line has.

    Of columns with one such name, the `wanted` one stays, or else the first.
    """
    for line in islice(re.finditer(r"[^\r\n]+", text), MOST_TITLE_LINES):
        delimiter = max(DELIMITERS, key=line[0].count)
        if set(map(plain, line[0].split(delimiter))) & set(map(plain, key_names)):
            below = io.StringIO(text[line.start() :])
            table = pd.read_csv(
                below, sep=delimiter, dtype=str, keep_default_na=False, index_col=False, skipinitialspace=True
            )
            if wanted and wanted in table:
                table = table[[name for name in table if name == wanted or plain(name) != plain(wanted)]]
            table = table.rename(columns=plain).fillna("").map(str.strip)
            return table.loc[(table != "").any(axis=1), ~table.columns.duplicated()]
    return pd.DataFrame()
