"""Error structures: the maps C(η) that make errors independent and standard."""
