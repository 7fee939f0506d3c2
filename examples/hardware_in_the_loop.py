"""Knocks a microscope out of focus, and checks that tiltloop brings it back.

To test an instrument, put your own `protocols.Driver` in place of the virtual microscope.
"""

from dataclasses import replace

import agent
from sim import Scenario, VirtualMicroscope


def show(event):
    if correction := getattr(event, "correction", None):
        print(f"After frame {correction.after_frame}: {correction.change}")


scenario = Scenario(specimen="carbon", paced=False, real_pauses=False)
microscope = VirtualMicroscope(scenario)
first = agent.align(microscope, on_event=show)
assert first.status == "converged", first.message

aligned = microscope.read()
microscope.apply(replace(aligned, defocus=aligned.defocus - 200))
second = agent.align(microscope, on_event=show)
assert second.status == "converged", second.message
print(f"The focus knob is back to within {abs(microscope.read().defocus - aligned.defocus):.1f} nm")
