# The `rejects` suite. docs/validation.md says how to edit it.
- expect_table_columns_to_match_set:
    column_set:
      [reject_id, source, raw, reason, learner_id]
- expect_table_row_count_to_be_between:
    min_value: {$PARAMETER: least_rows}
    max_value: {$PARAMETER: most_rows}
- expect_key_to_be_unique:
    description: the key (reject_id) is unique
    key: [reject_id]
- expect_column_proportion_of_non_null_values_to_be_between: {column: reject_id, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: source, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: raw, min_value: 1}
- expect_column_proportion_of_non_null_values_to_be_between: {column: reason, min_value: 1}
