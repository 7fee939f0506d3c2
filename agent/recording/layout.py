"""The names of a recording's files."""

MANIFEST, CONFIG, TILTS, EVENTS, RESULT = "recording.json", "config.toml", "tilts.csv", "events.jsonl", "result.json"
NAMES = (MANIFEST, CONFIG, TILTS, EVENTS, RESULT)


def stack_name(number: int) -> str:
    """Stacks count from 1. Another begins whenever the frames change shape or type."""
    return "frames.mrc" if number == 1 else f"frames-{number}.mrc"
