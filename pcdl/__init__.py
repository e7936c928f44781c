"""Label-free surrogates of PDEs with random coefficients."""
