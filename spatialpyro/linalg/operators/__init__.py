"""Square matrices that are used through their products, and their eigenvalues."""
