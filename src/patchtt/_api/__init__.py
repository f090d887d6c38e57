"""The public functions and `PatchCollection`, which check arguments and call the layers."""
