"""Cross interpolation of one train. Knows no patches."""
