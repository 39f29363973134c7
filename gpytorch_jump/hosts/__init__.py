"""Mends the places where BoTorch takes every model for a single exact GP.

Importing this wraps a few of its methods. For any other model they run as before.
"""

from . import acquisitions, lists, pathwise, spare_points

__all__ = ["acquisitions", "lists", "pathwise", "spare_points"]
