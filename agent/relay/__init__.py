"""Lets a SerialEM script ask for a focus or an alignment: the script that it calls, and the server behind that."""
