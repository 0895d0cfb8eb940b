"""The global phase: ranks exchange packed columns until every pivot is found."""
