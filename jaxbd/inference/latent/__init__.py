"""Inference of a tree that has no data: its ages, its topology and its sampled ancestors."""
