"""One NumPyro distribution for each process."""
