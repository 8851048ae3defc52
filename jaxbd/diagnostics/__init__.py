"""Judgements of a result: shifts, Bayes factors, predictive checks, calibration."""
