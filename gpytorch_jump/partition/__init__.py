"""The tree that divides a neighbourhood into sides, and the search for it."""
