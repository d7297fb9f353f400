"""Turns a command line and the YAML groups into an Experiment. Only this package knows Hydra."""
