"""CUDA kernels. Each is the work on one item, and must be right for items in any order at once.

A kernel relies on no write of another item in the same launch, except through an atomic.
"""
