"""NumPyro sub-models for rates."""
