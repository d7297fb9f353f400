"""Two ways to carry a codec's bytes: a thin protocol, and aiohttp for proxies."""
