"""Pictures of a collection. matplotlib is imported when the first one is drawn."""
