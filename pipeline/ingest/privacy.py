"""Keyed pseudonyms for learner ids, and keeping erased learners out."""

import hashlib
import hmac
import os
import re
from collections.abc import Collection
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import values
from pipeline.ingest.arrays import as_json, column, each_distinct, only, with_columns
from pipeline.ingest.columns import INPUT_COLUMNS

KEY_VARIABLE = "LEARNTRACE_PSEUDONYM_KEY"
SHORTEST_KEY = 16
ERASED = "the learner was erased"
WITHHELD = "(withheld: it may hold a learner's id)"


def pseudonym_key(config: Config) -> bytes | None:
    if not config.privacy.pseudonyms:
        return None
    key = os.environ.get(KEY_VARIABLE, "").encode()
    if len(key) < SHORTEST_KEY:
        raise InputError(f"privacy.pseudonyms needs a secret of {SHORTEST_KEY} or more characters in ${KEY_VARIABLE}.")
    return key


def pseudonym(key: bytes, learner_id: str) -> str:
    return hmac.new(key, learner_id.encode(), "sha256").hexdigest()[:32]


def key_id(key: bytes | None) -> str:
    """Tells one key from another without giving either away."""
    return pseudonym(key, "\0key id")[:12] if key else "none"


def erasure_digest(learner_id: str) -> str:
    return hashlib.sha256(learner_id.encode()).hexdigest()


def with_pseudonyms(rows: pa.Table, key: bytes) -> pa.Table:
    """For rows of text, before they are parsed."""
    hidden = each_distinct(values.text(column(rows, "learner_id")), partial(pseudonym, key), pa.string())
    rows = with_columns(rows, learner_id=hidden)
    # The row as it was read holds the real id, and in a malformed one any field may.
    readable = as_json({name: column(rows, name) for name in INPUT_COLUMNS})
    return with_columns(rows, raw=pc.if_else(column(rows, "problem").is_null(), readable, WITHHELD))


def skip_erased(parsed: pa.Table, digests: Collection[str]) -> pa.Table:
    """Skip the rows of the learners with these `erasure_digest`s, and the rejected rows that mention one."""
    if not (erased := set(digests)):
        return parsed

    def is_erased(learner_id: str) -> bool:
        return erasure_digest(learner_id) in erased

    def mentions_one(raw: str) -> bool:
        fields = re.split(r'[,;\t"]', raw) + re.split(r"[\s,;:|\"'{}\[\]]", raw)
        return any(is_erased(field.strip(values.SPACE)) for field in fields)

    refused = only(column(parsed, "raw"), column(parsed, "problem").is_valid())
    is_theirs = pc.or_kleene(
        each_distinct(column(parsed, "learner_id"), is_erased, pa.bool_()),
        each_distinct(refused, mentions_one, pa.bool_()),
    )
    skip = pc.coalesce(parsed["skip"], only(pa.scalar(ERASED), is_theirs))
    return with_columns(parsed, skip=skip, problem=only(parsed["problem"], skip.is_null()))
