"""One file for each wire protocol. A codec turns a request into a body, and JSON into a reply."""
