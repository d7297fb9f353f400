"""The wire protocols. A codec turns a request into a body, and JSON into a reply.

`models/decoding.py` reads what they share: streams, and the common shapes of an error.
"""
