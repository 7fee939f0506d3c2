"""The folder that a run leaves behind. docs/reference/stored-files.md describes its files."""

from agent.recording.reader import Recording, open_recording

__all__ = ["Recording", "open_recording"]
