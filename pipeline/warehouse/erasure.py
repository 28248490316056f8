"""What an erasure finds: a learner's rows, and the log files that are named after them. It needs no Spark."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Collection, Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import privacy
from pipeline.ingest.arrays import holds, with_columns
from pipeline.paths import without_container
from pipeline.warehouse.store import Snapshot, Warehouse
from pipeline.warehouse.tables import TABLES


@dataclass(frozen=True)
class Erased:
    digests: Collection[str]
    key: bytes | None  # of the pseudonyms

    def is_named_in(self, source: str) -> bool:
        """Whether any stretch of whole words in a file's name is the id of one of these learners."""
        if not self.digests:
            return False
        edges = [found.start() for found in re.finditer(r"(?<![^\W_])|(?![^\W_])", source)]
        stretches = (source[start:end] for start, end in combinations(edges, 2))
        return any(privacy.erasure_digest(stored_id(one, self.key)) in self.digests for one in stretches)


def checked_key(warehouse: Warehouse, key_id: str | None, config: Config) -> bytes | None:
    """The pseudonym key. With another than before, every learner would turn into a new one."""
    key = privacy.pseudonym_key(config)
    if key_id not in (None, privacy.key_id(key)):
        had = "without pseudonyms" if key_id == privacy.key_id(None) else "with pseudonyms under a key"
        raise InputError(
            f"{warehouse.name} was built {had}, and these settings differ. "
            f"Use the same privacy.pseudonyms and ${privacy.KEY_VARIABLE} as before, or a new warehouse."
        )
    return key


def stored_id(learner_id: str, key: bytes | None) -> str:
    return privacy.pseudonym(key, learner_id) if key else learner_id


def withheld(source: str) -> str:
    """What stands for a file's name once it may not be kept. The same file can still be recognised by it."""
    return f"sha256:{hashlib.sha256(source.encode()).hexdigest()}"


def stored_names(sources: Sequence[str], known: Container[str], erased: Erased) -> dict[str, str]:
    """The name under which the table `sources` has each of these files, or should have it."""
    sharing = Counter(map(without_container, sources))

    def stored_name(source: str) -> str:
        earlier = without_container(source)
        for name in [source, earlier] if sharing[earlier] == 1 else [source]:
            if name in known:
                return name
            if withheld(name) in known:
                return withheld(name)
        return withheld(source) if erased.is_named_in(source) else source

    return {source: stored_name(source) for source in sources}


def rows_of(warehouse: Warehouse, files: Snapshot, ids: Sequence[str]) -> dict[str, int]:
    """How many rows of each table erasing these stored ids would remove."""
    counts = {
        name: warehouse.dataset(name, files[name]).count_rows(ds.field("learner_id").isin(ids))
        for name, table in TABLES.items()
        if "learner_id" in table.columns and not table.internal
    }
    batches = warehouse.dataset("rejects", files["rejects"]).to_batches(["learner_id", "raw", "reason"])
    return counts | {"rejects": sum(int(is_mentioned(pa.table(batch), ids).sum()) for batch in batches)}


def is_mentioned(rejects: pa.Table, ids: Sequence[str]) -> np.ndarray:
    """In a refused row, the id could be in any field."""
    rows = with_columns(rejects, problem=rejects["reason"], skip=pa.nulls(len(rejects), pa.string()))
    return holds(privacy.skip_erased(rows, list(map(privacy.erasure_digest, ids)))["skip"].is_valid())


def entries_naming_erased(warehouse: Warehouse) -> Iterator[str]:
    """The log entries in which another program's statistics have an erased learner as a file's least or greatest."""
    digests = set(warehouse.read("erased", warehouse.files("erased"))["digest"].to_pylist())
    for table in TABLES.values():
        for entry in warehouse.children(f"{table.folder}/_delta_log") if "learner_id" in table.columns else []:
            lines = warehouse.get(entry.path).splitlines() if entry.extension == "json" else []
            actions = [json.loads(line) for line in lines if b"minValues" in line and line.endswith(b"}")]
            files = [json.loads(one.get("stats") or "{}") for action in actions for one in action.values()]
            bounds = {file.get(end, {}).get("learner_id") for file in files for end in ("minValues", "maxValues")}
            if any(bound and privacy.erasure_digest(bound) in digests for bound in bounds):
                yield entry.path
