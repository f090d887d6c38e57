"""Linear systems whose operator, right-hand side and solution are patched trains."""
