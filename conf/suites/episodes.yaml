# The `episodes` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [episode_id, learner_id, course_id, session_id, day, kind, task, started_at, ended_at,
      active_seconds, answers, correct_answers, resources, outcome, followed_seconds]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (episode_id) is unique
    key: [episode_id]
- expect_column_proportion_of_non_null_values_to_be_between: {column: episode_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: day, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: kind, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: task, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: active_seconds, min_value: 1}
- unexpected_rows_expectation:
    description: it ends after it starts, its time is finite, and only recommendations have outcomes
    unexpected_rows_query: >-
      SELECT 1 FROM {batch} WHERE
      ended_at < started_at
      OR active_seconds NOT BETWEEN 0 AND 1e9 OR followed_seconds NOT BETWEEN 0 AND 1e9
      OR (kind = 'work') != (outcome IS NULL)
      OR (kind = 'work') != (answers + resources > 0)
