"""Ready-made NumPyro models, each short enough to copy and change."""
