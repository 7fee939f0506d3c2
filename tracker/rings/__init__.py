"""Defocus and astigmatism from the Thon rings in one power spectrum. See docs/explanation/zemlin.md."""
