"""What a real microscope's knobs do: how that is measured, and the file that keeps it."""
