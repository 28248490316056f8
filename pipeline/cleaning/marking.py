"""Marking typed rows. A row with a `skip` is passed over, one with a `problem` is rejected, and the rest are usable."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.core.arrays import Column, Mask, holds, with_columns


def is_usable(parsed: pa.Table) -> Mask:
    return holds(pc.and_(parsed["skip"].is_null(), parsed["problem"].is_null()))


def skipping(parsed: pa.Table, condition: Mask, reason: str) -> pa.Table:
    """Skip, for this reason, the rows that meet the condition. A skipped row is not also rejected."""
    if not condition.any():
        return parsed
    skip = pc.coalesce(parsed["skip"], _where(condition, reason))
    return with_columns(parsed, skip=skip, problem=pc.if_else(skip.is_null(), parsed["problem"], None))


def rejecting(parsed: pa.Table, condition: Mask, reason: str) -> pa.Table:
    """Reject, for this reason, the rows that meet the condition and are not yet skipped or rejected."""
    if not condition.any():
        return parsed
    refused = _where(np.logical_and(condition, holds(parsed["skip"].is_null())), reason)
    return with_columns(parsed, problem=pc.coalesce(parsed["problem"], refused))


def without_voided(parsed: pa.Table, voided: Column) -> pa.Table:
    return skipping(parsed, holds(pc.is_in(parsed["event_id"], voided)), "voided") if len(voided) else parsed


def _where(condition: Mask, text: str) -> pa.Array:
    return pc.if_else(condition, text, None)
