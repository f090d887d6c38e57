"""The data: a patch, a patched tensor train, and their values."""
