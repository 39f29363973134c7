"""Mends the places where BoTorch takes every model for a single exact GP.

Importing this wraps a few of its methods. For any other model they run as before.
"""

from . import acquisitions, lists, pathwise

__all__ = ["acquisitions", "lists", "pathwise"]
