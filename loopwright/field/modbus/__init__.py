"""Modbus TCP and RTU. Only `line` and `server` import pymodbus."""
