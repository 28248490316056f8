"""Text to typed values. What cannot be read becomes null, since a failed cast would kill the job."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from pipeline.ingest.values import BLANK, GROUPED, SPACE

__all__ = ["BLANK", "number", "text", "ungrouped", "whole_number"]


def text(value: Column) -> Column:
    return F.nullif(F.trim(value, F.lit(SPACE)), F.lit(""))


def number(value: Column) -> Column:
    """With a decimal point or comma. "1,234" could be either kind of number, so it is neither."""
    # The cast alone would also take "NaN", "Infinity" and "1d".
    plain = F.when(F.ascii(F.right(value, F.lit(1))) <= ord("9"), value.try_cast("double"))
    has_decimal_comma = value.contains(",") & ~value.rlike(r"^-?[1-9]\d{0,2},\d{3}$")
    return F.when(has_decimal_comma, F.replace(value, F.lit(","), F.lit(".")).try_cast("double")).otherwise(plain)


def ungrouped(value: Column) -> Column:
    """Without the marks between a number's thousands."""
    return F.when(value.rlike(GROUPED), F.regexp_replace(value, r"[,. \u00a0](?=\d{3}[,. \u00a0])", "")).otherwise(
        value
    )


def whole_number(value: Column) -> Column:
    return F.coalesce(value.try_cast("long"), F.regexp_replace(value, r"\.0*$", "").try_cast("long"))
