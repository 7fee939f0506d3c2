"""What other programs read: the event socket, Prometheus metrics and systemd's notifications."""
