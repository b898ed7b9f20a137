"""Surveys many traces and merges them: here, on all cores, or on a Dask cluster."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from atomicinfer.errors import Error
from atomicinfer.infer.formats import storage
from atomicinfer.infer.model import Deployment, Rules, Scope
from atomicinfer.infer.surveying import memos
from atomicinfer.infer.surveying.survey import Progress, Survey, survey
from atomicinfer.tracefile.reader import is_stillborn

_How = tuple[Rules, Scope | None, Deployment]

# In bytes of trace. Below this, starting processes takes longer than the replay.
_WORTH_A_PROCESS = 8 << 20
_LARGEST_BATCH = 32 << 20
_CONNECT_SECONDS = 10


def _batches(files: Sequence[Path], jobs: int) -> Iterator[tuple[list[Path], int]]:
    """Each with its size, the largest files first. A batch reads its source once."""
    sizes = {path: path.stat().st_size for path in files}
    limit = min(sum(sizes.values()) / jobs, _LARGEST_BATCH)
    batch: list[Path] = []
    size = 0
    for path in sorted(files, key=sizes.__getitem__, reverse=True):
        if batch and size + sizes[path] / 2 > limit:
            yield batch, size
            batch, size = [], 0
        batch.append(path)
        size += sizes[path]
    yield batch, size


def _survey_on_cores(
    files: Sequence[Path], how: _How, jobs: int, advance: Progress
) -> Iterator[Survey]:
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
    from multiprocessing import get_context

    pool = ProcessPoolExecutor(jobs, get_context("spawn"))
    try:
        sizes = {pool.submit(survey, batch, *how): size for batch, size in _batches(files, jobs)}
        for future in as_completed(sizes):
            advance(sizes.pop(future))
            yield future.result()
    except BrokenExecutor:
        raise Error("a replaying process died, perhaps for memory; try --jobs 1") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _survey_bytes(name: str, content: bytes, how: _How) -> Survey:
    """Runs on a Dask worker, which need not see the caller's files."""
    import tempfile

    with tempfile.TemporaryDirectory() as folder, memos.forgotten():
        path = Path(folder, name)
        path.write_bytes(content)
        try:
            return survey([path], *how)
        except Error as error:
            raise Error(str(error).replace(f"{folder}{os.sep}", "")) from None


def _require_atomicinfer(client: Any, address: str) -> None:
    """The scheduler unpickles the tasks too. What is asked must need nothing of ours."""
    question = "bool(__import__('importlib.util').util.find_spec('atomicinfer'))"
    lacking = [f"worker {name}" for name, has in client.run(eval, question).items() if not has]
    if not client.run_on_scheduler(eval, question):
        lacking.insert(0, f"scheduler {address}")
    if lacking:
        raise Error(
            f"the Dask {lacking[0]} lacks atomicinfer; install it on the scheduler and every worker"
        )


def _survey_on_cluster(
    files: Sequence[Path], how: _How, address: str, advance: Progress
) -> Iterator[Survey]:
    try:
        import distributed
    except ImportError:
        raise Error(
            "--scheduler needs Dask; install it with: pip install 'atomicinfer[dask]'"
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Error(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        try:
            _require_atomicinfer(client, address)
            sizes = {}
            for path in files:
                content = client.scatter([path.read_bytes()], hash=False)[0]
                future = client.submit(_survey_bytes, path.name, content, how, pure=False)
                sizes[future] = path.stat().st_size
            for future in distributed.as_completed(list(sizes), loop=client.loop):
                advance(sizes.pop(future))
                yield future.result()
        except Error:
            raise
        except Exception as error:  # whatever a worker raised, or Dask makes of its death
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            raise Error(f"the Dask cluster at {address} failed ({cause}); see its log") from None


def gather(
    files: Sequence[Path],
    rules: Rules,
    *,
    scope: Scope | None = None,
    deployment: Deployment | None = None,
    jobs: int | None = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Survey:
    """`files` are traces and saved observations. With `jobs` None, all cores may be used.

    `progress` is told each share of the work as it gets done.
    """
    if scope and rules == "paper":
        raise Error("the paper's rules need real threads, so they cannot audit; leave out --rules")
    how = rules, scope, deployment or Deployment()
    merged = Survey(rules, scope=scope, deployment=how[2])
    traces = []
    stillborn = [path for path in files if is_stillborn(path)]
    if 0 < len(stillborn) < len(files):
        merged.caveats.add("a process was killed as it started, and left no events")
        files = [path for path in files if path not in stillborn]
    for path in files:
        if not storage.holds_observations(path):
            traces.append(path)
            continue
        saved = storage.load_observations(path)
        if rules == "paper" and saved.rules != rules:
            raise Error(f"{path} was saved without the paper's machine; save it with --rules paper")
        if scope and saved.scope != scope:
            raise Error(
                f"{path} was saved without this audit; save it with the same --audit and --shared"
            )
        if deployment and deployment not in (Deployment(), saved.deployment):
            raise Error(
                f"{path} was saved for another database; save it with the same --database and "
                "--isolation"
            )
        merged.merge(saved)
    total = sum(path.stat().st_size for path in traces)

    def advance(size: float) -> None:
        if progress:
            progress(size / (total or 1))

    if jobs is None:
        jobs = os.cpu_count() or 1 if total >= _WORTH_A_PROCESS else 1
    if scheduler:
        surveys = _survey_on_cluster(traces, how, scheduler, advance)
    elif min(jobs, len(traces)) > 1:
        surveys = _survey_on_cores(traces, how, min(jobs, len(traces)), advance)
    else:
        surveys = iter([survey(traces, *how, advance)])
    for each in surveys:
        merged.merge(each)
    if stillborn and not merged.runs:
        merged.problems.add(f"{stillborn[0].name}: it holds no events")
    for package in scope.packages if scope else ():
        if not any(name.startswith(f"{package}.") for name in merged.evidence.auditing.ran):
            raise Error(
                f"the trace has no code of {package}; check its import name, and record with "
                f"--include {package}"
            )
    return merged
