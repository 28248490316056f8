# The `learner_state` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [learner_id, course_id, concept, mean, sd, p_correct, expected_score, expected_low, expected_high,
       answers, correct_answers, last_practised, position, timestamp, new_learner, model_id]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (learner_id, course_id, concept) is unique
    key: [learner_id, course_id, concept]
- expect_column_proportion_of_non_null_values_to_be_between: {column: learner_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: course_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: concept, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: model_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: mean, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: sd, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: p_correct, min_value: 1}
- expect_column_min_to_be_between: {column: mean, min_value: -10000}
- expect_column_max_to_be_between: {column: mean, max_value: 10000}
- expect_column_min_to_be_between: {column: sd, min_value: 0, strict_min: true}
- expect_column_max_to_be_between: {column: sd, max_value: 10000}
- expect_column_min_to_be_between: {column: p_correct, min_value: 0}
- expect_column_max_to_be_between: {column: p_correct, max_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: expected_score, min_value: 1}
- expect_column_min_to_be_between: {column: expected_score, min_value: 0}
- expect_column_max_to_be_between: {column: expected_score, max_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: expected_low, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: expected_high, min_value: 1}
- expect_column_min_to_be_between: {column: expected_low, min_value: 0}
- expect_column_max_to_be_between: {column: expected_high, max_value: 1}
