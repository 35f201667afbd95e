"""The limits that Linux's control groups set on this process, as in a container or a batch job."""

from collections.abc import Iterator, Sequence
from pathlib import Path


def limits(root: Path, controller: str, new: str, old: Sequence[str]) -> Iterator[list[int]]:
    """The numbers in the file `new` of version 2, or in the files `old` of version 1.

    They come for each group that has any: the process's own, and all above it.
    """
    for line in _text(root / "proc/self/cgroup").splitlines():
        if line.count(":") < 2:
            continue
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        top = root / "sys/fs/cgroup" / (controller if controllers else "")
        own = Path(group.lstrip("/"))
        for folder in own, *own.parents:  # a container sees its own as the top one
            names = old if controllers else [new]
            words = [word for name in names for word in _text(top / folder / name).split()]
            # No limit is written as "max", -1 or 0.
            if words and all(word.isdigit() and int(word) for word in words):
                yield list(map(int, words))


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="ascii", errors="replace")
    except OSError:
        return ""
