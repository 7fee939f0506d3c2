"""The alignment agent."""
