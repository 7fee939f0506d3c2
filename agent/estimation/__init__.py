"""From image shifts to aberrations. Synchronous numerics, free of files and sockets."""
