"""Running a parsed case file. Every number is a two-dimensional array, as in MATLAB."""

from typing import Any

import numpy as np

from gridmtd.arrays import Ints
from gridmtd.formats.grids.matlab.builtins import CONSTANTS, FUNCTIONS, INDEX_FUNCTIONS, OPERATORS
from gridmtd.formats.grids.matlab.parser import Node, parse
from gridmtd.formats.grids.matlab.scanner import MatlabError

MAX_COMPUTED_CELLS = 100_000_000  # over the whole file; plain tables do not count


def run(text: str) -> dict[str, Any]:
    """The fields of the struct that a case file builds, by dotted name."""
    outputs, statements = parse(text)
    evaluator = _Evaluator()
    with np.errstate(all="ignore"):
        evaluator.block(Node("block", 0, None, statements))
    variables = evaluator.variables
    if len(outputs) > 1:  # version 1 of the format returns the tables one by one
        return {name: variables[name] for name in outputs if name in variables} | {"version": "1"}
    structs = outputs or [name[:-4] for name in variables if name.endswith(".bus")]
    if len(structs) > 1:
        raise MatlabError(0, "the file builds several cases; start it with 'function mpc = name'")
    prefix = f"{structs[0]}." if structs else ""
    return {key.removeprefix(prefix): v for key, v in variables.items() if key.startswith(prefix)}


class _Evaluator:
    """One method for each kind of node. Struct fields are variables with dotted names."""

    def __init__(self) -> None:
        self.variables: dict[str, Any] = {}
        self._structs: set[str] = set()
        self._ends: list[int] = []  # what `end` means in each enclosing subscript
        self._cells = 0
        self._stopped = False

    def _run(self, node: Node) -> Any:
        return getattr(self, node.kind)(node)

    def block(self, node: Node) -> None:
        for statement in node.parts:
            if not self._stopped:
                self._run(statement)

    def stop(self, node: Node) -> None:
        self._stopped = True

    def conditional(self, node: Node) -> None:
        for condition, block in zip(node.parts[::2], node.parts[1::2], strict=True):
            value = self._numbers(condition)
            if value.size and value.all():
                self.block(block)
                return

    def define_constants(self, node: Node) -> None:
        for columns in INDEX_FUNCTIONS.values():
            self.variables.update({name: _scalar(number) for name, number in columns.items()})

    def unpack(self, node: Node) -> None:
        names, source = node.value
        numbers = INDEX_FUNCTIONS.get(source, {}).values()
        if len(names) > len(numbers) or not numbers:
            raise MatlabError(node.position, f"{source} is not a function with these results")
        self.variables.update(zip(names, map(_scalar, numbers), strict=False))

    def assign(self, node: Node) -> None:
        target, source = node.parts
        name = target.value
        if target.kind == "call":
            self.variables[name] = self._edited(target, source)
            return
        owners = {name[:dot] for dot, letter in enumerate(name) if letter == "."}
        if name in self._structs or not owners.isdisjoint(self.variables):
            raise MatlabError(node.position, f"{name} is used both as a struct and as a value")
        self._structs |= owners
        if not (source.kind == "variable" and source.value == "struct"):
            self.variables[name] = self._run(source)

    def _edited(self, target: Node, source: Node) -> Any:
        """A copy of a table after `table(rows, columns) = source`, which may grow or shrink it."""
        table = self._numbers(Node("variable", target.position, target.value))
        rows, columns = self._subscripts(target, table)
        if source.kind == "table" and not source.parts:
            if target.parts[-1].kind != "all" or (rows >= len(table)).any():
                raise MatlabError(target.position, "only whole rows that exist can be deleted")
            self._count_cells(target, table.size)
            return np.delete(table, rows, axis=0)
        value, wanted = self._numbers(source), (len(rows), len(columns))
        as_vector = 1 in wanted and 1 in value.shape and value.size == wanted[0] * wanted[1]
        if not (value.size == 1 or value.shape == wanted or as_vector):
            raise MatlabError(target.position, f"{value.shape} values do not fit {wanted} cells")
        height = max(len(table), int(rows.max(initial=-1)) + 1)
        width = max(table.shape[1], int(columns.max(initial=-1)) + 1)
        grows = (height, width) != table.shape
        self._count_cells(target, wanted[0] * wanted[1] + height * width // (1 if grows else 20))
        edited = np.zeros((height, width), dtype=np.result_type(table, value))
        edited[: len(table), : table.shape[1]] = table
        edited[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(wanted)
        return edited

    def constant(self, node: Node) -> Any:
        return node.value

    def variable(self, node: Node) -> Any:
        if node.value == "end" and self._ends:
            return _scalar(self._ends[-1])
        if node.value in self.variables:
            return self.variables[node.value]
        if node.value in CONSTANTS:
            return np.array([[CONSTANTS[node.value]]])
        raise MatlabError(node.position, f"unknown name {node.value!r}")

    def all(self, node: Node) -> Any:
        raise MatlabError(node.position, "':' alone can only be a subscript")

    def call(self, node: Node) -> Any:
        name = node.value
        if name in self.variables:
            table = self._numbers(Node("variable", node.position, name))
            rows, columns = self._subscripts(node, table)
            if (rows >= table.shape[0]).any() or (columns >= table.shape[1]).any():
                raise MatlabError(node.position, f"a subscript is outside {name} {table.shape}")
            self._count_cells(node, len(rows) * len(columns))
            return table[np.ix_(rows, columns)]
        if name in FUNCTIONS and len(node.parts) == 1:
            argument = self._numbers(node.parts[0])
            self._count_cells(node, argument.size)
            return FUNCTIONS[name](argument.astype(float))
        if name == "size" and len(node.parts) == 2 and (axis := self._whole(node.parts[1])) > 0:
            return _scalar((*self._numbers(node.parts[0]).shape, 1)[min(axis, 3) - 1])
        if name in ("zeros", "ones") and len(node.parts) == 2:
            height, width = map(self._whole, node.parts)
            self._count_cells(node, (height + 1) * (width + 1))
            return np.full((height, width), float(name == "ones"))
        raise MatlabError(node.position, f"unknown function {name!r}, or wrong arguments for it")

    def unary(self, node: Node) -> Any:
        value = self._numbers(node.parts[0])
        self._count_cells(node, value.size)
        return value * (-1.0 if node.value == "-" else 1.0) if node.value in "+-" else value == 0

    def transpose(self, node: Node) -> Any:
        value = self._run(node.parts[0])
        return value.T if isinstance(value, np.ndarray) else value  # a list of names has no shape

    def chain(self, node: Node) -> Any:
        left = self._numbers(node.parts[0])
        for symbol, operand in zip(node.value, node.parts[1:], strict=True):
            right = self._numbers(operand)
            one, other = left.size == 1, right.size == 1
            elementwise = {"*": one or other, "/": other, "^": one and other}.get(symbol, True)
            if not (elementwise and (one or other or left.shape == right.shape)):
                raise MatlabError(
                    operand.position, f"cannot apply {symbol} to {left.shape} and {right.shape}"
                )
            self._count_cells(node, left.size + right.size)
            left = OPERATORS[symbol](left.astype(float), right.astype(float))
        return left

    def span(self, node: Node) -> Any:
        first, *step, last = (self._whole(part, signed=True) for part in node.parts)
        if len(step) > 1 or step == [0]:
            raise MatlabError(node.position, "a range is first:last or first:step:last")
        stride = step[0] if step else 1
        self._count_cells(node, max(0, (last - first) // stride + 1))
        return np.arange(first, last + np.sign(stride), stride, dtype=float)[None, :]

    def table(self, node: Node) -> Any:
        return self._joined(node, axis=0)

    def row(self, node: Node) -> Any:
        return self._joined(node, axis=1)

    def cells(self, node: Node) -> tuple[Any, ...]:
        return tuple(self._run(cell) for row in node.parts for cell in row.parts)

    def _joined(self, node: Node, axis: int) -> Any:
        blocks: list[Any] = []
        for part in node.parts:
            if (block := self._numbers(part)).size:
                if blocks and (size := block.shape[1 - axis]) != blocks[0].shape[1 - axis]:
                    raise MatlabError(
                        part.position,
                        f"{size} {('cells in this row', 'rows')[axis]}, where the ones before "
                        f"have {blocks[0].shape[1 - axis]}",
                    )
                self._count_cells(part, block.size)
                blocks.append(block)
        return np.concatenate(blocks, axis=axis) if blocks else np.zeros((0, 0))

    def _subscripts(self, node: Node, table: Any) -> tuple[Ints, Ints]:
        parts, first = node.parts, np.zeros(1, dtype=np.int64)
        if len(parts) == 2:
            return self._indices(parts[0], len(table)), self._indices(parts[1], table.shape[1])
        if len(parts) == 1 and 1 in table.shape and parts[0].kind != "all":
            indices = self._indices(parts[0], table.size)
            return (first, indices) if len(table) == 1 else (indices, first)
        raise MatlabError(node.position, f"give {node.value} a row and a column subscript")

    def _indices(self, node: Node, length: int) -> Ints:
        if node.kind == "all":
            return np.arange(length)
        self._ends.append(length)
        values = self._numbers(node).ravel(order="F")
        self._ends.pop()
        self._count_cells(node, values.size)
        if values.dtype == bool:
            return np.flatnonzero(values)
        if not ((values >= 1) & (values <= MAX_COMPUTED_CELLS) & (values % 1 == 0)).all():
            raise MatlabError(node.position, "a subscript must be a row or column number from 1 up")
        return np.asarray(values - 1, dtype=np.int64)

    def _numbers(self, node: Node) -> Any:
        if not isinstance(value := self._run(node), np.ndarray):
            raise MatlabError(node.position, "text stands where a number is needed")
        return value

    def _whole(self, node: Node, signed: bool = False) -> int:
        value = self._numbers(node)
        number = float(value.item()) if value.size == 1 else np.nan
        if not (number.is_integer() and abs(number) < 2**53 and (signed or number >= 0)):
            raise MatlabError(node.position, "one whole number is needed here")
        return int(number)

    def _count_cells(self, node: Node, cells: int) -> None:
        """Add to the count of computed cells, whose limit bounds a file's time and memory."""
        self._cells += cells
        if self._cells > MAX_COMPUTED_CELLS:
            raise MatlabError(
                node.position,
                f"the file computes more than the limit of {MAX_COMPUTED_CELLS:,} cells",
            )


def _scalar(number: float) -> Any:
    return np.array([[float(number)]])
