"""Join statements into nests of loops, so that most values never leave the registers."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from .program import Buffer, Loop, Program, Statement, View, coalesce


@dataclass(eq=False)
class Nest:
    """The loops of `statement`, in which the `inlined` views are computed and not read."""

    statement: Statement
    home: int  # the block that it stands in
    inlined: dict[View, tuple[str, tuple[View, ...]]] = field(default_factory=dict)  # users come before their inputs

    def reads(self) -> list[View]:
        wanted = [*self.statement.arguments, *[view for _, views in self.inlined.values() for view in views]]
        return [view for view in dict.fromkeys(wanted) if view not in self.inlined]


@dataclass(eq=False)
class Repeat:
    body: list["Nest | Repeat"]
    going: Buffer
    turns: int


def fuse(program: Program) -> list[Nest | Repeat]:
    """Working backwards, drop what nobody reads, and inline what would not then be computed twice."""
    writers = Counter(statement.out.buffer for statement in _statements(program) if statement.out)
    readers: dict[Buffer, dict[tuple[Nest, View], None]] = defaultdict(dict)
    addressed: set[Buffer] = set()

    def read(nest: Nest, code: str, views: tuple[View, ...]) -> None:
        addressed.update(view.buffer for place, view in enumerate(views) if f"&{{{place}}}" in code)
        for view in views:
            readers[view.buffer][nest, view] = None

    def inline(statement: Statement, out: View, home: int) -> bool:
        uses = readers[out.buffer]
        simple = not statement.fold and "{out}" not in statement.code and statement.size == out.buffer.size
        if not simple or writers[out.buffer] > 1 or out.buffer in addressed:
            return False
        # A loop overwrites its state, so nothing may move across its edge or into those writes.
        if any(nest.home != home or (nest.statement.out and nest.statement.out.buffer in carried) for nest, _ in uses):
            return False
        if statement.code != "{0}" and sum(nest.statement.size for nest, _ in uses) > statement.size:
            return False
        sources = [_through(statement, out, view, nest.statement.shape) for nest, view in uses]
        if None in sources:
            return False
        for (nest, view), views in zip(uses, sources, strict=True):
            assert views is not None
            nest.inlined[view] = statement.code, views
            read(nest, statement.code, views)
        return True

    def block(steps: Program) -> list[Nest | Repeat]:
        done: list[Nest | Repeat] = []
        for step in reversed(steps):
            if isinstance(step, Loop):
                addressed.add(step.going)
                done.append(Repeat(block(step.body), step.going, step.turns))
                continue
            out = step.out
            needed = out is None or readers[out.buffer] or out.buffer in addressed or out.buffer in carried
            if needed and not (out and inline(step, out, id(steps))):
                done.append(nest := Nest(step, id(steps)))
                read(nest, step.code, step.arguments)
        return done[::-1]

    outer = {step.out.buffer for step in program if isinstance(step, Statement) and step.out}
    loops: Program = [step for step in program if isinstance(step, Loop)]
    carried = outer & {statement.out.buffer for statement in _statements(loops) if statement.out}
    return block(program)


def _statements(program: Program) -> Iterator[Statement]:
    for step in program:
        yield from _statements(step.body) if isinstance(step, Loop) else [step]


def _through(writer: Statement, out: View, view: View, shape: tuple[int, ...]) -> tuple[View, ...] | None:
    """The arguments of `writer`, as loops over `shape` meet them when they read `view` of its result.

    An address is written in digits, one for each of the writer's loops. That stays linear unless a digit carries.
    """
    sizes, (radix, *strides) = coalesce(writer.shape, [out.strides, *[each.strides for each in writer.arguments]])

    def digits(address: int) -> list[int]:
        return [address // unit % size for unit, size in zip(radix, sizes, strict=True)]

    start = digits(view.offset)
    steps = [digits(stride if size > 1 else 0) for stride, size in zip(view.strides, shape, strict=True)]
    for axis, size in enumerate(sizes):
        if start[axis] + sum(step[axis] * (count - 1) for step, count in zip(steps, shape, strict=True)) >= size:
            return None

    def address(place: list[int], units: list[int]) -> int:
        return sum(digit * unit for digit, unit in zip(place, units, strict=True))

    return tuple(
        View(each.buffer, tuple(address(step, units) for step in steps), each.offset + address(start, units))
        for each, units in zip(writer.arguments, strides, strict=True)
    )
