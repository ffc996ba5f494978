"""A sulfur burner with its waste-heat boiler and steam drum."""
