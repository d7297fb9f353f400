"""The stages of `Experiment.run`, one a file. Private to hbench."""
