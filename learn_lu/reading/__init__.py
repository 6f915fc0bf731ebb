"""Reading users' data: their files, axes, dates and units."""
