"""When stored frames are measured again. The cost per frame stays constant, however long the series."""

WINDOW = 128  # frames that are stored, and can be measured again
GROWTH = 2.0
FINAL_PASSES = 2


def refit_is_due(frames: int, at_last_refit: int) -> bool:
    return frames > 1 and frames >= min(GROWTH * at_last_refit, at_last_refit + WINDOW * 3 // 4)
