"""What several formats mean alike: options, axes, missing values, names and first bytes."""
