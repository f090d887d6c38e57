"""Running tasks: the one refinement loop, its schedule, workers and checkpoints."""
