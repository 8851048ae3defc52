"""`jaxbd fit --traits`."""
