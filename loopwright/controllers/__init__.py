"""Control, signal and logic blocks, I/O points and alarms."""
