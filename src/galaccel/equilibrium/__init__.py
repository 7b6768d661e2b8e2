"""The test of equilibrium, the phase spiral, and the correction for disequilibrium."""
