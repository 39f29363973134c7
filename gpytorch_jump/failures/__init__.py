"""Where runs fail. This is learned apart from the responses, and never changes them."""
