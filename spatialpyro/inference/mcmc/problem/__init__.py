"""A system and its prior, laid out for sampling."""
