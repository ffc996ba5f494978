"""Station file to checked description, with errors that name the file and the line."""
