"""Whether a medium can carry a node's schedule.

Frames that queue in a device leave at times that the node did not choose, so a schedule that does
not fit is refused. It is judged at full cover: every mode can fill every frame.
"""

import math
from pathlib import Path

from cidpd.errors import UserError
from cidpd.phy.driver import Directions, Medium
from cidpd.protocol.settings import MAX_SLOT_FILL, Settings


def check_capacity(
    config_path: Path, settings: Settings, medium: Medium, directions: Directions
) -> None:
    if medium.bit_rate_bps is None:
        return
    if medium.shared:
        _check_slot(config_path, settings, medium.bit_rate_bps)
        return
    frames = max(1, len(directions.peers)) * settings.frames_per_tick
    if medium.half_duplex:
        frames *= 2  # Each peer answers in kind, while this node is silent.
    needed_bps = frames * settings.frame_bytes * 8 * 1000 / settings.tick_ms
    if needed_bps > medium.bit_rate_bps:
        least_ms = math.ceil(settings.tick_ms * needed_bps / max(medium.bit_rate_bps, 1))
        raise UserError(
            f"{config_path}: node.tick_ms: {frames} frames of {settings.frame_bytes} bytes every "
            f"{settings.tick_ms:g} ms need {needed_bps:.0f} bit/s, but the medium carries "
            f"{medium.bit_rate_bps:.0f}; use at least {least_ms}, or fewer or smaller frames"
        )


def _check_slot(config_path: Path, settings: Settings, bit_rate_bps: float) -> None:
    burst_ms = settings.tick_bytes * 8000 / max(bit_rate_bps, 1)
    least_ms = burst_ms * settings.slots_per_tick / MAX_SLOT_FILL
    if settings.tick_ms < least_ms:
        raise UserError(
            f"{config_path}: node.tick_ms: {settings.tick_bytes} bytes take {burst_ms:.3g} ms at "
            f"{bit_rate_bps:.0f} bit/s, which with a guard does not fit in one of "
            f"{settings.slots_per_tick} slots of a {settings.tick_ms:g} ms tick; use at least "
            f"{math.ceil(least_ms)}, or a lower slots_per_tick, or smaller frames"
        )
