"""log|L(φ)|, from a spectrum, a series or factorisations."""
