"""The web console: a JSON and WebSocket API, and the pages in `static/` that use it."""
