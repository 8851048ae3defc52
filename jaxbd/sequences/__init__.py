"""Models of DNA substitution, and their likelihood on a tree, in pure JAX."""
