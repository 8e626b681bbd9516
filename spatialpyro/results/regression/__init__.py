"""The results of a single equation with one coefficient per term."""
