"""Files: one reader or writer for each format."""
