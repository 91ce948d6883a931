"""Noise budgets: how much noise a requirement allows, and what each source costs."""
