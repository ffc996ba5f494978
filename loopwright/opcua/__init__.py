"""The OPC UA server: services over a live station, on asyncua's encoding and secure channel."""
