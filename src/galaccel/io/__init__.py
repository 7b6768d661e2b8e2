"""A catalogue in, Galactocentric stars out."""
