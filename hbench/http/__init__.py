"""The HTTP client: it carries a codec's bytes, and stamps those that arrive. Private to hbench."""
