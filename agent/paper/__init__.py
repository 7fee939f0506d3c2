"""The method of van Hulst et al. (arXiv 2601.20561) as published: its linear model, filter, EM and tilt design."""
