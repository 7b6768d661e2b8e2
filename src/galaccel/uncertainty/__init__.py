"""The error model, its sources of systematic error, and the likelihood."""
