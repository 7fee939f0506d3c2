"""The files of a recording."""

MANIFEST, CONFIG, TILTS, EVENTS, RESULT = "recording.json", "config.toml", "tilts.csv", "events.jsonl", "result.json"
NAMES = (MANIFEST, CONFIG, TILTS, EVENTS, RESULT)
