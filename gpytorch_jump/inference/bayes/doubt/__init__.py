"""How much wider than its GP a side must be, judged by how it foresees its own readings."""
