"""Loopwright: a soft-PLC for process control."""
