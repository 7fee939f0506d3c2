"""The names of a recording's files."""

from agent.files.recording_names import CONFIG, EVENTS, MANIFEST, RESULT, TILTS

__all__ = ["CONFIG", "EVENTS", "MANIFEST", "RESULT", "TILTS", "stack_name"]


def stack_name(number: int) -> str:
    """Stacks count from 1. Another begins whenever the frames change shape or type."""
    return "frames.mrc" if number == 1 else f"frames-{number}.mrc"
