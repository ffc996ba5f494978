"""A station at work: its commands, its clock, and what it stores."""
