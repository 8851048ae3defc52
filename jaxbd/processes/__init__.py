"""Densities and simulators in pure JAX."""
