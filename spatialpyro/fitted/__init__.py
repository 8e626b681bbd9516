"""A fitted model in numbers: its reduced form and its outcomes' moments, for impacts and predictions."""
