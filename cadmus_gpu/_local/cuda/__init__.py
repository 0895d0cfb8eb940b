"""The local phase on a GPU: the host queues kernels, and CuPy owns the memory."""
