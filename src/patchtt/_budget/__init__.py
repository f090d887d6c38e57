"""Adaptive patching of an operation's result, within one error budget."""
