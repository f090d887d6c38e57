"""The methods of `PatchCollection`, one topic to a file."""
