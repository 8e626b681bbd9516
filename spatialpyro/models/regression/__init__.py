"""One equation with any number of spatial lags and spatial errors."""
