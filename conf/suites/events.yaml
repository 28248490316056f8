# The `events` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [event_id, learner_id, course_id, item_id, kind, correct, position, timestamp, order, duration,
      skills, session_id, score, graded_at]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (event_id) is unique
    key: [event_id]
- expect_column_proportion_of_non_null_values_to_be_between: {column: event_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: item_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: kind, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: position, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: session_id, min_value: 1}
- expect_column_min_to_be_between: {column: position, min_value: 1}
- unexpected_rows_expectation:
    description: the kind is known, only answers are graded, and durations are possible
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      kind NOT IN ('answer', 'resource', 'recommendation')
      OR correct NOT IN (0, 1)
      OR (kind != 'answer' AND correct IS NOT NULL)
      OR score NOT BETWEEN 0 AND 1
      OR duration NOT BETWEEN 0 AND 1e9
