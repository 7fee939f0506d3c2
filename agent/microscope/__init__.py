"""What speaks to the microscope: true units, limits, readback, rounding and dose."""
