"""The smooth potential that is fitted to measured accelerations, its mass, and its export."""
