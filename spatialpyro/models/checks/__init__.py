"""The checks of a single equation's assumptions. Each warns when dropping one would change the answer."""
