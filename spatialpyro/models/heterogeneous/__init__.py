"""The spatial autoregression with coefficients by unit."""
