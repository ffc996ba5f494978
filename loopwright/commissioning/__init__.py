"""Tools for commissioning: scenarios, reports, trend files, identification, tuning and assessment."""
