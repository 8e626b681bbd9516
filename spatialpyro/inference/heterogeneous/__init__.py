"""QML with coefficients by unit."""
