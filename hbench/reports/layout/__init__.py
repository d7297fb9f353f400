"""Summaries and comparisons as tables and sentences, which the terminal, Markdown and HTML all show."""
