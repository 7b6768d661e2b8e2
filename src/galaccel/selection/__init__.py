"""Sample selection: the survey volume, dust, the selection function, completeness and tracers."""
