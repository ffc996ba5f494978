"""The three processes of a running station: supervisor, scan and services."""
