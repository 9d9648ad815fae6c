"""Penalised estimates along λ."""
