"""cidpd and other mesh daemons behind one interface, on the same namespaces and links. Needs root.

`with daemon.open(scenario, logs) as overlay` is entered once the daemons run. Only the scenario's
topology is used, and for cidpd its settings: links are clean, and events are the caller's.
"""

from functools import partial

from testbed.meshes import babel, cidp, wireguard, yggdrasil
from testbed.meshes.overlay import Daemon, Overlay

CIDPD = Daemon("cidpd", (), cidp.open_overlay)
BABELD = Daemon("babeld", ("babeld",), babel.open_overlay)
BABELD_FAST = Daemon("babeld, 100 ms hellos", ("babeld",), partial(babel.open_overlay, hello_s=0.1))
YGGDRASIL = Daemon("yggdrasil", ("yggdrasil",), yggdrasil.open_overlay)
WIREGUARD = Daemon("wireguard-go", ("wireguard-go",), wireguard.open_overlay)

__all__ = ["BABELD", "BABELD_FAST", "CIDPD", "WIREGUARD", "YGGDRASIL", "Daemon", "Overlay"]
