"""How values lie in files: in rows, pages, chunks or one stream."""
