"""Erased learners, as logs name them: in a row, in a row that is broken, and in a file's name."""

import hashlib
import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core.arrays import column, each_distinct, holds, only, with_columns
from pipeline.reading import pseudonyms
from pipeline.reading.files import decoding
from pipeline.reading.formats.registry import READERS
from pipeline.reading.formats.tabular.layouts import MALFORMED
from pipeline.reading.typing import values

ERASED = "the learner was erased"
# Anyone's row may have such a value in it, as a mark, an attempt or a duration.
COMMONPLACE = re.compile(r".{0,3}|[\d.-]{0,5}|true|false|null", re.IGNORECASE)


def digest(stored_id: str) -> str:
    return hashlib.sha256(stored_id.encode()).hexdigest()


def stored_ids(given: str, key: bytes | None) -> set[str]:
    """What the tables would call a learner whom a log of any format calls this."""
    spellings = {given, *(one for reader in READERS.values() for one in reader.learner_ids(given))}
    return {pseudonyms.pseudonym(key, one) if key else one for one in spellings}


@dataclass(frozen=True)
class Erased:
    digests: Collection[str]  # of the erased learners' stored ids
    key: bytes | None  # of the pseudonyms

    def is_named_in(self, source: str) -> bool:
        """Whether any stretch of whole words in a file's name is the id of one of these learners."""
        if not self.digests:
            return False
        edges = [found.start() for found in re.finditer(r"(?<![^\W_])|(?![^\W_])", source)]
        stretches = {source[start:end] for start, end in combinations(edges, 2)}
        # The 1 of school-1/ is nobody's id.
        whole_names = {part.partition(".")[0] for part in re.split("[/=]", source)}
        return any(self._has(one) for one in stretches if one in whole_names or not COMMONPLACE.fullmatch(one))

    def skipped(self, parsed: pa.Table) -> pa.Table:
        """The typed rows, with those of the erased learners skipped."""
        if not self.digests:
            return parsed
        is_theirs, raw = self._judged(parsed, column(parsed, "problem"))
        skip = pc.coalesce(parsed["skip"], only(pa.scalar(ERASED), is_theirs))
        return with_columns(parsed, skip=skip, problem=only(parsed["problem"], skip.is_null()), raw=raw)

    def without(self, rejects: pa.Table) -> pa.Table:
        """The rejects, without those of the erased learners."""
        is_theirs, raw = self._judged(rejects, column(rejects, "reason"))
        return with_columns(rejects, raw=raw).filter(~is_theirs)

    def _judged(self, rows: pa.Table, problem: pa.Array) -> tuple[np.ndarray, pa.Array]:
        """Which rows are theirs, and the text that may be kept. Another learner's row stays, though it mentions one."""
        learner, raw = column(rows, "learner_id"), column(rows, "raw")
        is_own = holds(each_distinct(learner, lambda one: digest(one) in self.digests, pa.bool_()))
        mentions = holds(each_distinct(only(raw, problem.is_valid()), self._is_mentioned_in, pa.bool_()))
        is_in_doubt = holds(learner.is_null()) | holds(pc.equal(problem, MALFORMED))
        return is_own | (mentions & is_in_doubt), pc.if_else(mentions, pseudonyms.WITHHELD, raw)

    def _is_mentioned_in(self, raw: str) -> bool:
        return any(map(self._is_spelled_in, {raw, decoding.unescaped(raw)}))

    def _is_spelled_in(self, raw: str) -> bool:
        cells = re.split(r'[,;\t"]', raw)
        # A name such as "Lee, Ann" is cut in two once its quotes are broken.
        fields = cells + list(map(",".join, pairwise(cells))) + re.split(r"[\s,;:|\"'{}\[\]]", raw)
        telling = {one for field in fields if not COMMONPLACE.fullmatch(one := field.strip(values.SPACE))}
        return any(map(self._has, telling.union(*(reader.learners_in(raw) for reader in READERS.values()))))

    def _has(self, given: str) -> bool:
        return any(digest(one) in self.digests for one in stored_ids(given, self.key))
