"""Keyed pseudonyms for learner ids."""

import hmac
import os
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.config import Config
from pipeline.core.arrays import as_json, column, each_distinct, with_columns
from pipeline.errors import InputError
from pipeline.reading.columns import INPUT_COLUMNS
from pipeline.reading.typing import values

KEY_VARIABLE = "LEARNTRACE_PSEUDONYM_KEY"
SHORTEST_KEY = 16
WITHHELD = "(withheld: it may hold a learner's id)"
WITHHELD_NAME = "sha256:"  # begins what stands for a file's name
PSEUDONYM_LENGTH, KEY_ID_LENGTH = 32, 12  # in hexadecimal characters


def pseudonym_key(config: Config) -> bytes | None:
    if not config.privacy.pseudonyms:
        return None
    key = os.environ.get(KEY_VARIABLE, "").encode()
    if len(key) < SHORTEST_KEY:
        raise InputError(f"privacy.pseudonyms needs a secret of {SHORTEST_KEY} or more characters in ${KEY_VARIABLE}.")
    return key


def pseudonym(key: bytes, learner_id: str) -> str:
    return hmac.new(key, learner_id.encode(), "sha256").hexdigest()[:PSEUDONYM_LENGTH]


def key_id(key: bytes | None) -> str:
    """A short name that tells one key from another without giving either away."""
    return pseudonym(key, "\0key id")[:KEY_ID_LENGTH] if key else "none"


def with_pseudonyms(rows: pa.Table, key: bytes) -> pa.Table:
    """Rows of text, before they are parsed, with a pseudonym in the place of each learner's id."""
    hidden = each_distinct(values.text(column(rows, "learner_id")), partial(pseudonym, key), pa.string())
    rows = with_columns(rows, learner_id=hidden)
    # The row as it was read holds the real id, and in a malformed one any field may.
    readable = as_json({name: column(rows, name) for name in INPUT_COLUMNS})
    return with_columns(rows, raw=pc.if_else(column(rows, "problem").is_null(), readable, WITHHELD))
