"""Everything that calls quimb, with the workarounds for its conventions."""
