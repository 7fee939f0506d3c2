"""The earlier name of `protocols.client.link`. Both names give the same module."""

import sys

from protocols.client import link

sys.modules[__name__] = link
