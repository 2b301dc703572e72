"""Progress, plots and checkpoints."""
