"""The commands: they parse the command line and call the pipeline."""
