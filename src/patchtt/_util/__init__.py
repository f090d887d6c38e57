"""Plumbing that knows no tensors: checks, errors, threads, memory, locks and compiled loops."""
