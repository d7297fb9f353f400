"""Two ways to carry a codec's bytes: aiohttp in general, and a thin protocol on the clock."""
