"""A file of logs, or a table in the place of one."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal
from urllib.parse import unquote

from pipeline.core.paths import shown

TABLE_PREFIX, FRAME = "table:", "DataFrame"
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# Spark unpacks a file by the ending of its name. Python has the first two of these, and not the others.
PACKED_ENDINGS = (".gz", ".bz2")
SPARK_ONLY_ENDINGS = (".deflate", ".lz4", ".snappy", ".zst", ".zstd")
ENDINGS = "[ct]sv|tab|txt|dat|log|xls[xm]?|(nd)?jsonl?|parquet|pq|zip|gz|bz2|deflate|lz4|snappy|zstd?"


@dataclass(frozen=True)
class LogFile:
    """A file or table as it was listed. With the same name, size and modification time as before, it has nothing new.

    A Delta table's `size` is its version. A catalog table's `modified` is the last value of `input.new_rows_column`.
    A DataFrame's `size` is a checksum of its columns' names.
    """

    uri: str
    size: int
    modified: int  # milliseconds since the epoch
    kind: Literal["file", "delta", "table"] = "file"
    given_partitions: Mapping[str, str | None] | None = field(default=None, compare=False)  # by a Delta log
    cut_at: int | None = None  # where only its first bytes are wanted, once it is unpacked

    @property
    def name(self) -> str:
        return shown(self.uri)

    @property
    def is_for_spark(self) -> bool:
        """Whether it is in a store, or packed in a way that Python cannot undo."""
        return not self.uri.startswith("file:") or self.uri.endswith(SPARK_ONLY_ENDINGS)

    @property
    def path(self) -> Path | None:
        """Its path, if this machine can open it without Spark."""
        return path if not self.is_for_spark and (path := Path(self.name)).exists() else None

    @property
    def stem(self) -> str:
        """Its name without folders, endings, a browser's number for a second download, or a range such as (1-24)."""
        return re.sub(
            rf"(\(1-\d+\))?( ?\(\d+\))?(\.({ENDINGS})( ?\(\d+\))?)*$",
            "",
            self.uri.rpartition("/")[2],
            flags=re.IGNORECASE,
        )

    @property
    def partitions(self) -> dict[str, str | None]:
        """The columns that its folders give, as in course_id=algebra/."""
        if self.given_partitions is not None:
            return dict(self.given_partitions)
        pairs = (folder.partition("=") for folder in self.uri.split("/")[:-1])
        return {unquote(key): None if value == NULL_PARTITION else unquote(value) for key, sign, value in pairs if sign}


def source_name(url: str) -> str:
    """`LogFile.name`, from the URL that Spark gives each row's file."""
    return shown(unquote(url))
