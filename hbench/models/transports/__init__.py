"""Two ways to carry a codec's bytes: a thin protocol for runs, and aiohttp for checks and proxies."""
