# The `predictions` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [event_id, learner_id, course_id, item_id, position, timestamp, correct, p_correct, new_learner,
      new_item, model_id]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- unexpected_rows_expectation:
    description: the key (event_id) is unique
    # 96 bits of hash group faster than text does, and are as good as the key.
    # Distributing first spares each task a large grouping in which no two rows meet.
    unexpected_rows_query: >-
      SELECT 1 FROM (
        SELECT xxhash64(event_id) AS a, hash(event_id) AS b
        FROM {batch} DISTRIBUTE BY a
      ) GROUP BY a, b HAVING count(*) > 1
- expect_column_proportion_of_non_null_values_to_be_between: {column: event_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: item_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: p_correct, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: model_id, min_value: 1}
- expect_column_min_to_be_between: {column: p_correct, min_value: 0, strict_min: true}
- expect_column_max_to_be_between: {column: p_correct, max_value: 1, strict_max: true}
