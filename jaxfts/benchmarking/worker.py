"""What a sampler's process runs: `python -m jaxfts.benchmarking.worker FOLDER CORE...`."""

import os
import pickle
import sys
import traceback
from pathlib import Path

JOB, READY, RESULT, ERROR = "job", "ready", "result", "error"


def work(folder: Path, cores: list[int]) -> None:
    """The job compiles, and returns a function that samples."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)
    try:
        sample = pickle.loads((folder / JOB).read_bytes())()
        (folder / READY).touch()
        (folder / RESULT).write_bytes(pickle.dumps(sample()))
    except Exception as error:
        said = f"{type(error).__name__}: {error}"
        frame = traceback.extract_tb(error.__traceback__)[-1]
        if not Path(frame.filename).is_relative_to(Path(__file__).parents[1]):
            said += f" ({Path(frame.filename).name}, line {frame.lineno})"
        (folder / ERROR).write_text(said, encoding="utf-8")
        raise


if __name__ == "__main__":
    work(Path(sys.argv[1]), [int(core) for core in sys.argv[2:]])
