"""The birth-death process with rates that are constant within epochs."""
