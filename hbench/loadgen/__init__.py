"""The load generator: it sends one step of a load run to a model. Private to hbench."""
