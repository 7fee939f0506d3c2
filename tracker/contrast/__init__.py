"""What frames of one area say of each other: their shifts, and the aberrations that their contrast shows."""
