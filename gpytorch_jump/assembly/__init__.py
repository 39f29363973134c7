"""What a model is assembled from: its data, its fit, its answers and its members."""
