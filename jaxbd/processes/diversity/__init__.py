"""Rates that depend on how many species there are."""
