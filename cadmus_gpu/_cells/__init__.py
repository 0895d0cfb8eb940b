"""Complexes that are given cell by cell, rather than as a grid."""
