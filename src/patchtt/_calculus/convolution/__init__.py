"""Convolutions, with one route to a file."""

from . import choice
