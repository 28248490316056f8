# The `predictions` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [event_id, learner_id, course_id, item_id, position, timestamp, correct, p_correct, new_learner,
      new_item, model_id]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (event_id) is unique
    key: [event_id]
- expect_column_proportion_of_non_null_values_to_be_between: {column: event_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: item_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: p_correct, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: model_id, min_value: 1}
- expect_column_min_to_be_between: {column: p_correct, min_value: 0, strict_min: true}
- expect_column_max_to_be_between: {column: p_correct, max_value: 1, strict_max: true}
