"""Reading files. `registry.py` chooses among the `formats`, which share the other folders."""
