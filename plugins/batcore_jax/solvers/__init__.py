"""Compiles what iterates until it is done: differential equations, integrals, roots and `while` loops."""
