"""Input files, expressions and data tables into one frozen, validated experiment."""
