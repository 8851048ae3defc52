"""`jaxbd fit --model diversity`."""
