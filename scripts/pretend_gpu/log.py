"""What the pretend device was asked to do, by the line of htsdl that asked."""

import contextlib
import sys
from collections import Counter

HOST = -1
ANY = -2
"""The place of a tensor that C++ (autograd, DDP) made with the options of another, which Python never saw."""


class Log:
    """`ambient` is where a tensor made from nothing goes. `float64` is the size of the largest float64 operand."""

    def __init__(self):
        self.strict, self.current, self.ambient, self.quiet = False, 0, ANY, False
        self.clear()

    def clear(self):
        self.launches, self.syncs, self.uploads, self.collectives, self.faults = (Counter() for _ in range(5))
        self.operations, self.triton, self.float64 = Counter(), 0, 0

    def fault(self, text):
        if self.strict:
            raise RuntimeError(text)
        self.faults[f"{text}  at {site(3)}"] += 1

    def transfer(self, source, target):
        if source == HOST and target != HOST:
            self.uploads[site()] += 1
        elif source != HOST and target == HOST:
            self.syncs[site()] += 1

    @contextlib.contextmanager
    def set(self, name, value):
        before = getattr(self, name)
        setattr(self, name, value)
        try:
            yield
        finally:
            setattr(self, name, before)

    def totals(self):
        counts = {name: getattr(self, name).total() for name in ("launches", "syncs", "uploads", "faults")}
        return counts | {"triton": self.triton, "largest_float64": self.float64}

    def report(self, top=6):
        """Print the totals, the `top` sources of each count, and every fault."""
        print(f"pretend cuda:{self.current}", self.totals())
        files = Counter()
        for line, count in self.launches.items():
            files[line.split(":")[0]] += count
        counters = {"launches": files, "syncs": self.syncs, "uploads": self.uploads, "collectives": self.collectives}
        for name, counter in counters.items():
            if top and counter:
                print(f"  {name}:", ", ".join(f"{source} {count}" for source, count in counter.most_common(top)))
        for text, count in self.faults.items():
            print(f"  FAULT x{count}: {text}")
        sys.stdout.flush()


LOG = Log()


def site(depth=1):
    """The innermost `depth` lines of htsdl on the stack."""
    frame, found = sys._getframe(1), []
    while frame and len(found) < depth:
        if (module := frame.f_globals.get("__name__", "")).startswith("htsdl."):
            found.append(f"{module.removeprefix('htsdl.')}:{frame.f_lineno}")
        frame = frame.f_back
    return " < ".join(found) or "user"
