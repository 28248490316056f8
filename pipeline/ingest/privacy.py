"""Keyed pseudonyms for learner ids, and keeping erased learners out."""

import hashlib
import hmac
import os
from collections.abc import Sequence

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from pipeline.config import Config
from pipeline.errors import InputError
from pipeline.ingest import values
from pipeline.ingest.columns import INPUT_COLUMNS

KEY_VARIABLE = "LEARNTRACE_PSEUDONYM_KEY"
SHORTEST_KEY = 16
ERASED = "the learner was erased"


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


def with_pseudonyms(rows: DataFrame, key: bytes) -> DataFrame:
    """A UDF holds the key, because a literal would show in query plans and Spark's logs."""

    @F.pandas_udf("string")  # type: ignore[call-overload]
    def hidden(ids: pd.Series) -> pd.Series:
        return ids.map({one: pseudonym(key, one) for one in ids.dropna().unique()}).astype(object)

    # The row as it was read holds the real id, and in a malformed one any field may.
    readable = F.when(F.col("problem").isNull(), F.to_json(F.struct(*INPUT_COLUMNS)))
    renamed = rows.withColumn("learner_id", hidden(values.text(F.col("learner_id"))))
    return renamed.withColumn("raw", F.coalesce(readable, F.lit("(withheld: it may hold a learner's id)")))


def is_erased(learner_id: Column, digests: Sequence[str]) -> Column:
    return F.coalesce(F.sha2(learner_id, 256).isin(list(digests)), F.lit(False))


def mentions_erased(raw: Column, digests: Sequence[str]) -> Column:
    """In a refused row, the id could be in any field."""
    fields = F.concat(F.split(raw, r'[,;\t"]'), F.split(raw, r"[\s,;:|\"'{}\[\]]"))
    return F.coalesce(F.exists(fields, lambda field: is_erased(values.text(field), digests)), F.lit(False))
