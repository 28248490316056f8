"""Text to typed values. What cannot be read becomes null, since a failed cast would kill the job."""

from pyspark.sql import Column
from pyspark.sql import functions as F

RIGHT = ["true", "t", "yes", "y", "correct", "right"]
WRONG = ["false", "f", "no", "n", "incorrect", "wrong"]
BLANK = ["na", "n/a", "#n/a", "null", "none", "\\n"]
SPACE = " \t\r\n\u00a0\u200b\ufeff"
ISO_TIME = r"^\d{4}-\d\d?-\d\d?([T ]\d\d?:\d\d.*)?$"
GROUPED = r"^\d{1,3}(,\d{3}\.|\.\d{3},|[ \u00a0]\d{3}[.,])\d+$"  # thousands, set apart from decimals
HAS_ZONE = r":\d\d(\.\d+)?\s*([A-Za-z]|[+-]\d)"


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


def seconds(value: Column) -> Column:
    """A number, with or without its unit, or h:mm:ss."""
    value = ungrouped(value)
    clock = F.split(value, ":")
    hours, minutes, rest = (F.get(clock, place).try_cast("double") for place in range(3))
    spelled = F.when(F.size(clock) == 3, hours * 3600 + minutes * 60 + rest)
    return F.coalesce(
        number(value), spelled, F.regexp_extract(value, r"^([\d.]+) ?s(ec(ond)?s?)?$", 1).try_cast("double")
    )


def whole_number(value: Column) -> Column:
    return F.coalesce(value.try_cast("long"), F.regexp_replace(value, r"\.0*$", "").try_cast("long"))


def verdict(value: Column) -> Column:
    """A score that needs no maximum: a word, or a percentage."""
    percent = F.regexp_extract(F.replace(value, F.lit(","), F.lit(".")), r"^([\d.]+)\s?%$", 1).try_cast("double")
    return F.when(F.lower(value).isin(RIGHT), 1.0).when(F.lower(value).isin(WRONG), 0.0).otherwise(percent / 100)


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
