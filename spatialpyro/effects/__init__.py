"""What a fitted model implies: its reduced form, impacts and predictions."""
