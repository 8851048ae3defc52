"""The samplers that jaxbd is timed against. Each takes a case and a limit in CPU seconds."""
