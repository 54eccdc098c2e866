"""BonnMotion's `.movements`: a line for each node, of waypoints joined by straight legs.

A waypoint is `t x y`, or `t x y z` in a file that has the comment `#3D`.
"""

from itertools import pairwise

from testbed.mobility.lines import INSTANT_S, BadLine, Line, check_node_count, node_name, number
from testbed.mobility.motion import Leg, Track, Tracks


def read_bonnmotion(lines: list[Line], notices: list[str], *, heights: bool) -> Tracks:
    if heights:
        notices.append("skipped height, which the testbed does not model")
    fields = "txyz" if heights else "txy"
    tracks = {}
    for node, (line, text) in enumerate(lines):
        check_node_count(line, node + 1)
        tracks[node_name(node)] = _track(line, text, fields)
    return Tracks(tracks)


def _track(line: int, text: str, fields: str) -> Track:
    size = len(fields)
    values = [
        number(line, f"{fields[index % size]} of waypoint {index // size + 1}", word)
        for index, word in enumerate(text.split())
    ]
    hint = "" if size == 4 else "; a file with heights begins with the line #3D"
    if len(values) % size:
        shape = " ".join(fields)
        raise BadLine(line, f"{len(values)} numbers do not make whole waypoints of {shape}{hint}")
    stops = [Leg(*values[index : index + 3]) for index in range(0, len(values), size)]
    legs = []
    for here, there in pairwise(stops):
        takes_s = there.start_s - here.start_s
        if takes_s < 0:
            times = f"from {here.start_s:g} to {there.start_s:g} s"
            raise BadLine(line, f"time goes back {times}{hint}")
        if takes_s >= INSTANT_S:
            velocity_mps = (there.x_m - here.x_m) / takes_s, (there.y_m - here.y_m) / takes_s
            here = Leg(*here[:3], *velocity_mps)
        legs.append(here)
    return Track([*legs, stops[-1]])
