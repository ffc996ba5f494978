"""The block reference and the station file's JSON Schema, both made from the declarations."""
