"""Files, progress, binning and statistics, for every layer."""
