"""The tree as arrays."""
