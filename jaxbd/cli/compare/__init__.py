"""The parts of `jaxbd compare`."""
