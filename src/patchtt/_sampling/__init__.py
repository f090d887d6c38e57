"""Ways to get blocks of values of a function, be it the user's or one made of trains."""
