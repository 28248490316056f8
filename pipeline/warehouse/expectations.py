"""Importing this registers the expectation with Great Expectations, which is slow to import."""

from typing import Any, ClassVar

from great_expectations.expectations import UnexpectedRowsExpectation


class UnexpectedRowsCount(UnexpectedRowsExpectation):
    """Its parent runs the query twice: to count the rows, and to fetch some that no result here keeps."""

    metric_dependencies: ClassVar[tuple[str, ...]] = ("unexpected_rows_query.row_count",)

    def _validate(self, metrics: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        return super()._validate({"unexpected_rows_query.table": []} | metrics, *arguments, **options)
