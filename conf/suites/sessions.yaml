# The `sessions` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [session_id, learner_id, course_id, started_at, ended_at, events, answers, correct_answers,
      resources]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (session_id) is unique
    key: [session_id]
- expect_column_proportion_of_non_null_values_to_be_between: {column: session_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: events, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: answers, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: correct_answers, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: resources, min_value: 1}
- expect_column_min_to_be_between: {column: events, min_value: 1}
- unexpected_rows_expectation:
    description: a session ends after it starts, and its counts add up
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      ended_at < started_at
      OR correct_answers NOT BETWEEN 0 AND answers
      OR resources NOT BETWEEN 0 AND events - answers
