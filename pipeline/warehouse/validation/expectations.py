"""This project's own expectations. Each engine works out their two metrics in its own way.

Importing this registers them with Great Expectations, which is slow to import.
"""

from typing import Any, ClassVar

from great_expectations.expectations import UnexpectedRowsExpectation
from great_expectations.expectations.expectation import BatchExpectation
from great_expectations.expectations.metrics.query_metric_provider import QueryMetricProvider
from great_expectations.expectations.metrics.table_metric_provider import TableMetricProvider
from great_expectations.validator.metric_configuration import MetricConfiguration

COUNT, REPEATS, SIZE = "unexpected_rows_query.count_in_own_view", "table.repeated_keys", "table.row_count"


class QueryCount(QueryMetricProvider):
    """How many rows a query gives."""

    metric_name = COUNT
    value_keys = ("unexpected_rows_query",)


class UnexpectedRowsCount(UnexpectedRowsExpectation):
    """Runs its query once, to count the rows. Its parent runs it again, to fetch rows that no result here keeps."""

    metric_dependencies: ClassVar[tuple[str, ...]] = (COUNT,)

    def _validate(self, metrics: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        stock = {"unexpected_rows_query.table": [], "unexpected_rows_query.row_count": metrics[COUNT]}
        return super()._validate(stock, *arguments, **options)


class RepeatedKeys(TableMetricProvider):
    """How many rows have the key of another."""

    metric_name = REPEATS
    value_keys = ("key",)

    @classmethod
    def _get_evaluation_dependencies(cls, metric: Any, *arguments: Any, **options: Any) -> Any:
        return {SIZE: MetricConfiguration(SIZE, metric.metric_domain_kwargs)}


class ExpectKeyToBeUnique(BatchExpectation):
    """No two rows share the key."""

    key: list[str]
    metric_dependencies: ClassVar[tuple[str, ...]] = (REPEATS,)
    success_keys: ClassVar[tuple[str, ...]] = ("key",)

    def _validate(self, metrics: dict[str, Any], *arguments: Any, **options: Any) -> Any:
        return {"success": not metrics[REPEATS], "result": {"observed_value": metrics[REPEATS]}}


def batch_of(source: Any, frame: Any) -> Any:
    definition = source.add_dataframe_asset(source.name).add_batch_definition_whole_dataframe("rows")
    return definition.get_batch({"dataframe": frame})
