"""Operators of small bond on whole collections: substitutions, derivatives, running sums."""
