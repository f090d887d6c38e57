"""The one refinement loop, with its schedule, workers and checkpoints."""
