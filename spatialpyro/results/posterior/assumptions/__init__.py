"""Score tests of what a system assumes of its errors, from the residuals of a few posterior draws."""
