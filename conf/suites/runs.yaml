# The `runs` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [run, command, started_at, finished_at, rows_read, kept, duplicates, skipped, rejected, details,
      model_id, fitted, key_id, traced_run, config, table_versions, format_version]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (run) is unique
    key: [run]
- expect_column_proportion_of_non_null_values_to_be_between: {column: run, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: command, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: finished_at, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: table_versions, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: format_version, min_value: 1}
- unexpected_rows_expectation:
    description: every row read is kept, a duplicate, skipped or rejected
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      rows_read != kept + duplicates + skipped + rejected
      OR least(kept, duplicates, skipped, rejected) < 0
