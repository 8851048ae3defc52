"""From a NumPyro model to posterior draws."""
