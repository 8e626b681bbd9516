"""How a design's columns move with a variable."""
