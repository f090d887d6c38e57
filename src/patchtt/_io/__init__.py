"""HDF5 files: our own format, and that of ITensors."""
