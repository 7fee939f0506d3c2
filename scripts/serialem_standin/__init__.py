"""A stand-in for SerialEM, on loopback, with the virtual microscope behind it.

It speaks the few commands that the bridge and the relay use, and behaves as SerialEM's source does at commit dfff4de7.
Comments name the places there. Example: python -m scripts.serialem_standin --port 48888 --column jeol
"""
