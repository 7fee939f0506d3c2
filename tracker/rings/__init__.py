"""Defocus and astigmatism from the Thon rings in one power spectrum. docs/zemlin.md describes the method."""
