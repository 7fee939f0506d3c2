"""The folder that a run leaves behind. docs/recordings.md describes its files."""

from agent.recording.reader import Recording, open_recording
from agent.recording.recorder import Recorder, require_new

__all__ = ["Recorder", "Recording", "open_recording", "require_new"]
