"""One file per model: a formula in, results out."""
