"""The model of the spatial density ν in f = ν · p(v | x), and of an inferred completeness."""
