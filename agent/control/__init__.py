"""The closed loop: what to expose, what to correct, and how to leave the microscope."""
