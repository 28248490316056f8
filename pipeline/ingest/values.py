"""Text to typed values. What cannot be read becomes null, since a failed cast would kill the job."""

from pyspark.sql import Column
from pyspark.sql import functions as F

RIGHT = ["true", "t", "yes", "y", "correct", "right"]
WRONG = ["false", "f", "no", "n", "incorrect", "wrong"]
SPACE = " \t\r\n\u00a0"
ISO_TIME = r"^\d{4}-\d\d?-\d\d?([T ]\d\d?:\d\d.*)?$"
HAS_ZONE = r":\d\d(\.\d+)?\s*([A-Za-z]|[+-]\d)"


def text(value: Column) -> Column:
    return F.nullif(F.trim(value, F.lit(SPACE)), F.lit(""))


def number(value: Column) -> Column:
    # The cast alone would also take "NaN", "Infinity" and "1d".
    return F.when(F.ascii(F.right(value, F.lit(1))) <= ord("9"), value.try_cast("double"))


def whole_number(value: Column) -> Column:
    return F.coalesce(value.try_cast("long"), F.regexp_replace(value, r"\.0*$", "").try_cast("long"))


def score(value: Column) -> Column:
    return F.coalesce(number(value), F.when(F.lower(value).isin(RIGHT), 1.0).when(F.lower(value).isin(WRONG), 0.0))


def timestamp(value: Column, zone: str) -> Column:
    """ISO 8601, in `zone` unless it has an offset; or seconds, milli-, micro- or nanoseconds since 1970."""
    iso = value.try_cast("timestamp")
    if zone != "UTC":
        iso = F.when(value.rlike(HAS_ZONE), iso).otherwise(F.to_utc_timestamp(iso, zone))
    # No time from 1973 to 5138 fits two of the units.
    epoch = value.try_cast("decimal(28, 6)")
    size = F.abs(epoch)
    micros = F.when(size < 1e11, epoch * 10**6).when(size < 1e14, epoch * 1000).when(size < 1e17, epoch)
    return F.when(value.rlike(ISO_TIME), iso).otherwise(
        F.timestamp_micros(micros.otherwise(epoch / 1000).try_cast("long"))
    )


def tags(value: Column) -> Column:
    """Tags joined by "|", sorted and without repeats, so that equal sets are equal text."""
    several = F.array_remove(F.array_distinct(F.split(value, r"\s*\|\s*")), "")
    return F.when(value.contains("|"), text(F.array_join(F.array_sort(several), "|"))).otherwise(value)
