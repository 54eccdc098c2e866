"""`cidpd modem`: test frames to and from files of samples. It opens no radio and needs no keys."""

import json
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

STANDARD_STREAM = Path("-")

app = typer.Typer(
    help="Try the burst modem on files of complex64 samples.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command()
def tx(
    out: Annotated[
        Path,
        typer.Option(metavar="FILE.cf32", help="The file to write or replace, or - for a pipe."),
    ],
    frames: Annotated[int, typer.Option(metavar="N", min=1, help="How many frames.")] = 100,
    gap: Annotated[
        int, typer.Option(metavar="SAMPLES", min=0, max=10**7, help="Silence between bursts.")
    ] = 0,
) -> None:
    """Write numbered 1,200-byte test frames under the public test key."""
    from cidpd.phy.modem.testfile import write_frames

    with nullcontext(sys.stdout.buffer) if out == STANDARD_STREAM else out.open("wb") as file:
        samples = write_frames(file, frames, gap)
    # The samples themselves may be going to standard output.
    print(f"Wrote {frames:,} frame{'s' * (frames != 1)} in {samples:,} samples.", file=sys.stderr)


@app.command()
def rx(
    path: Annotated[
        Path, typer.Argument(metavar="FILE.cf32", help="The samples, or - for a pipe.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Count the test frames in a file, and report their SNR and carrier offset."""
    from cidpd.phy.modem import LIBFEC_ADVICE, has_libfec
    from cidpd.phy.modem.testfile import read_frames

    with nullcontext(sys.stdin.buffer) if path == STANDARD_STREAM else path.open("rb") as file:
        if not has_libfec():
            print(LIBFEC_ADVICE, file=sys.stderr)
        heard = read_frames(file)
    if heard.stray_bytes:
        print("The file ends inside a sample: it is cut short, or not complex64.", file=sys.stderr)
    if as_json:
        print(json.dumps(heard._asdict(), indent=2))
        return
    print(f"frames    {heard.frames:,} ({heard.missing:,} missing, {heard.damaged:,} damaged)")
    print(f"samples   {heard.samples:,}")
    if heard.frames:
        print(f"SNR       {heard.snr_db:.1f} dB a sample")
        print(f"offset    {heard.offset_cycles:+.6f} cycles a sample")
    elif not heard.damaged:
        print("No test burst found. Check the tuning, the sample rate and the format (complex64).")
