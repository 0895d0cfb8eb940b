"""The local phase: from blocks to final pairs and one residual a rank."""
