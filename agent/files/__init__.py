"""Images, sidecars and tables as labs have them, and results as they want them."""
