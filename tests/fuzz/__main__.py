"""`python -m tests.fuzz`: atheris on each target for a bounded time, and the replay of a find."""

import hashlib
import io
import multiprocessing
import os
import random
import re
import shlex
import sys
from contextlib import redirect_stderr
from pathlib import Path
from typing import Annotated

import typer

from cidpd.cli.shell import run_app
from cidpd.errors import UserError
from tests.fuzz.mutation import mutate, random_edit

INPUT_TIMEOUT_S = 10  # An input that takes longer is a find, and so is one that needs more memory.
MEMORY_MB = 2048
MIN_INPUT_BYTES = 8192

app = typer.Typer(add_completion=False)


def _choose(names):
    from tests.fuzz.targets import TARGETS

    if unknown := [name for name in names if name not in TARGETS]:
        raise UserError(f"no target is named {unknown[0]!r}; there are: {', '.join(TARGETS)}")
    return [TARGETS[name] for name in names or TARGETS]


@app.command()
def run(
    names: Annotated[list[str] | None, typer.Argument(help="Targets. [default: all]")] = None,
    seconds: Annotated[int, typer.Option(min=1, help="For each target.")] = 10,
    out: Annotated[Path, typer.Option(help="For inputs, logs and finds.")] = Path("out/fuzz"),
):
    """Fuzz, and exit with status 1 if anything was found."""
    try:
        import atheris
    except ImportError:
        raise UserError("atheris is missing; `make fuzz` installs it") from None
    with (
        redirect_stderr(io.StringIO()),  # atheris names every module.
        atheris.instrument_imports(include=["cidpd", "testbed"], enable_loader_override=False),
    ):
        targets = _choose(names or [])
    passed = [_report(target, _fork(target, seconds, out / target.name), out) for target in targets]
    print(f"{sum(passed)} passed, {passed.count(False)} failed")
    raise typer.Exit(not all(passed))


@app.command()
def replay(name: str, file: Path):
    """Give one input to one target. This needs no atheris."""
    [target] = _choose([name])
    print("accepted" if target.accepts(file.read_bytes()) else "refused, as it should be")


def _fork(target, seconds, folder):
    """libFuzzer ends its process, so each target gets one. Returns the exit status."""
    (folder / "corpus").mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(target.seeds):
        (folder / "corpus" / f"seed-{index}").write_bytes(seed)
    child = multiprocessing.get_context("fork").Process(
        target=_fuzz, args=(target, seconds, folder)
    )
    child.start()
    child.join()
    return child.exitcode


def _fuzz(target, seconds, folder):
    import atheris

    def attempt(data):
        try:
            target.accepts(data)
        except Exception:
            # libFuzzer would save it in an exit handler, which a forked child does not run.
            found = folder / f"crash-{hashlib.sha1(data).hexdigest()}"
            found.write_bytes(data)
            print(f"Test unit written to {found}", flush=True)
            raise

    def mutator(data, most_bytes, seed):
        rng = random.Random(seed)
        if rng.random() < 0.5:
            return atheris.Mutate(data, most_bytes)
        return mutate(data, [random_edit(rng)])[:most_bytes]

    with (folder / "log").open("w") as log:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log.fileno(), stream.fileno())
    flags = {
        "max_total_time": seconds,
        "timeout": INPUT_TIMEOUT_S,
        "rss_limit_mb": MEMORY_MB,
        "max_len": max(MIN_INPUT_BYTES, *map(len, target.seeds)),
        "artifact_prefix": f"{folder}/",
        "print_final_stats": 1,
    }
    arguments = ["fuzz", str(folder / "corpus"), *(f"-{k}={v}" for k, v in flags.items())]
    atheris.Setup(arguments, attempt, custom_mutator=mutator)
    atheris.Fuzz()


def _report(target, status, out):
    path = out / target.name / "log"
    log = path.read_text(errors="replace")
    runs = re.search(r"number_of_executed_units: (\d+)", log)
    if status == 0 and runs:
        print(f"{target.name:24}{int(runs[1]):>10,} inputs", flush=True)
        return True
    print(f"{target.name:24}FAILED; see {path}", flush=True)
    if found := re.search(r"Test unit written to (.+)", log):
        command = [sys.executable, "-m", "tests.fuzz", "replay", target.name, found[1]]
        print(f"  replay: {shlex.join(command)}", flush=True)
    return False


if __name__ == "__main__":
    run_app(app)
