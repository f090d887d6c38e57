"""Patches, the refinement loop, the order of splitting, and merging."""
