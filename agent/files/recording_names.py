"""The names of a recording's text files, which no saved result may overwrite."""

MANIFEST, CONFIG, TILTS, EVENTS, RESULT = "recording.json", "config.toml", "tilts.csv", "events.jsonl", "result.json"
NAMES = (MANIFEST, CONFIG, TILTS, EVENTS, RESULT)
