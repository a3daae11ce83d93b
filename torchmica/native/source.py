"""C++ from fused loops: a function for each distinct nest, and one that calls them for a block of runs."""

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from .fusion import Nest, Repeat
from .program import Buffer, View, coalesce


class Source(NamedTuple):
    text: str
    tables: list[Tensor]  # the constants, which are passed when it runs
    memory: int  # the vectors that a block needs


def write(steps: list[Nest | Repeat]) -> Source:
    places, size = _allocate(steps)
    tables: dict[Buffer, int] = {}
    functions: dict[str, str] = {}

    def pointer(view: View) -> str:
        buffer = view.buffer
        if buffer.table is None:
            return f"({_type(buffer)}*)(memory + {places[buffer] + view.offset})"
        return f"({_type(buffer)}*)tables[{tables.setdefault(buffer, len(tables))}] + {view.offset}"

    def calls(block: list[Nest | Repeat]) -> Iterator[str]:
        for step in block:
            if isinstance(step, Repeat):
                yield f"for (int turn = 0; turn < {step.turns}; turn++) {{"
                yield from calls(step.body)
                yield f"if (!any_lane(memory[{places[step.going]}])) break; }}"
            elif step.statement.code.startswith(("load<", "store<", "call(")):  # these may need the ports
                out, arguments = step.statement.out, step.statement.arguments
                texts = [f"*({pointer(view)})" for view in arguments]
                yield step.statement.code.format(*texts, out=out and f"*({pointer(out)})") + ";"
            else:
                text, views_used = _function(step)
                name = functions.setdefault(text, f"nest{len(functions)}")
                yield f"{name}({', '.join(map(pointer, views_used))});"

    body = "\n".join(calls(steps))
    text = "".join(f"NEST {name}{text}\n" for text, name in functions.items())
    text += f"static void block(Whole* memory, const Ports& ports, void** tables) {{\n{body}\n}}\n"
    return Source(text, [buffer.table for buffer in tables if buffer.table is not None], size)


def _type(buffer: Buffer) -> str:
    if buffer.table is None:
        return "Real" if buffer.real else "Whole"
    return "const double" if buffer.real else "const long long"


def _function(nest: Nest) -> tuple[str, list[View]]:
    """The parameters and the body, and the views to call it with."""
    statement = nest.statement
    assert statement.out is not None
    views = [statement.out, *nest.reads()]
    sizes, strides = coalesce(statement.shape, [view.strides for view in views])
    indices = [" + ".join(f"{step} * i{axis}" for axis, step in enumerate(steps) if step) or "0" for steps in strides]
    out, *elements = [f"p{place}[{index}]" for place, index in enumerate(indices)]
    names = dict(zip(views[1:], elements, strict=True))

    def fill(code: str, arguments: tuple[View, ...]) -> str:
        texts = [
            names[view] if view.buffer.table is None or f"&{{{place}}}" in code else f"all({names[view]})"
            for place, view in enumerate(arguments)
        ]
        return code.format(*texts, out=out)

    lines: list[str] = []
    for view, (code, arguments) in reversed(nest.inlined.items()):
        names[view] = f"v{len(lines)}"
        lines.append(f"auto {names[view]} = {fill(code, arguments)};")
    value = fill(statement.code, statement.arguments)
    loops = [f"for (long i{axis} = 0; i{axis} < {size}; i{axis}++)" for axis, size in enumerate(sizes)]
    if statement.fold:
        kept = sum(map(bool, strides[0]))
        inner = f"{' '.join(loops[kept:])} {{ {' '.join(lines)} fold.add({value}); }}"
        body = f"{' '.join(loops[:kept])} {{ {statement.fold} fold; {inner} {out} = fold.result; }}"
    else:
        last = value if "{out}" in statement.code else f"{out} = {value}"
        body = f"{' '.join(loops)} {{ {' '.join(lines)} {last}; }}"
    parameters = ", ".join(f"{_type(view.buffer)}* __restrict p{place}" for place, view in enumerate(views))
    return f"({parameters}) {{ {body} }}", views


def _flat(steps: list[Nest | Repeat]) -> list[Nest]:
    return [nest for step in steps for nest in (_flat(step.body) if isinstance(step, Repeat) else [step])]


def _allocate(steps: list[Nest | Repeat]) -> tuple[dict[Buffer, int], int]:
    """Each buffer's place, and the total size. Memory is reused as soon as possible, so that it stays in the cache."""
    nests = _flat(steps)
    born: dict[Buffer, int] = {}
    dies: dict[Buffer, int] = {}
    for time, nest in enumerate(nests):
        for view in filter(None, (nest.statement.out, *nest.reads())):
            if view.buffer.table is None:
                born.setdefault(view.buffer, time)
                dies[view.buffer] = time
    for loop in steps:
        if isinstance(loop, Repeat):  # what it takes from outside is needed again in the next turn
            first, last = (nests.index(_flat(loop.body)[end]) for end in (0, -1))
            dies |= {buffer: last for buffer in born if born[buffer] < first <= dies[buffer] < last}
            dies[loop.going] = last

    places: dict[Buffer, int] = {}
    held: list[Buffer] = []
    for buffer, time in born.items():
        held, place = sorted((other for other in held if dies[other] >= time), key=places.__getitem__), 0
        for other in held:
            if place + buffer.size <= places[other]:
                break
            place = places[other] + other.size
        places[buffer] = place
        held.append(buffer)
    return places, max((place + buffer.size for buffer, place in places.items()), default=1)
