"""The configs that suit the simulator's named labs. The agent knows a lab's target and tolerances, and no more."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from agent.config import Config


class Lab(StrEnum):
    CRYO_300KV = "cryo-300kv"
    SIDE_ENTRY_200KV = "side-entry-200kv"
    STAIN_120KV = "stain-120kv"
    CORRECTED = "corrected"
    GOLD_FOIL = "gold-foil"
    HOLEY_FILM = "holey-film"
    GOLD_GRID = "gold-grid"
    DIRTY_FILM = "dirty-film"
    BEAM_EDGE = "beam-edge"
    WIDE_CAMERA = "wide-camera"


def lab_config(lab: Lab, own: Path | None = None) -> Config:
    """The lab's config. The keys of the user's `own` file replace the lab's, one by one."""
    from agent.config import Config
    from protocols.settings import read_toml, validate

    path = Path(__file__).with_name(f"{lab}.toml")
    table = read_toml(path)
    for name, section in (read_toml(own) if own else {}).items():
        table[name] = table.get(name, {}) | section if isinstance(section, dict) else section
    return validate(table, Config, own or path)
