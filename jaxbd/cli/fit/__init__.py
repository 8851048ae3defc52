"""The steps of `jaxbd fit`: flags, data, settings, the run, and the stored result."""
