"""The OPC UA client. Only `session` imports asyncua."""
