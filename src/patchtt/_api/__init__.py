"""The public functions and `PatchCollection`. They check arguments, and call the layers below."""
