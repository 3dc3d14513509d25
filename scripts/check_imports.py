"""Fails if a folder of src/ uses one above it in docs/architecture.md, or files import in a circle."""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Name = tuple[str, ...]

ROOT = Path(__file__).resolve().parent.parent
# In src/shared each part reaches the memory that holds them all.
WITHOUT_CIRCLES = ("cache", "query", "pg")
USE = re.compile(r"(pub(?:\([^)]*\))? )?\buse ([\w:{},\s*]+);")


def paths_in(tree: str) -> Iterator[str]:
    """`a::{b, c::{d}}` gives `a::b` and `a::c::d`."""
    prefix, brace, inner = tree.strip().partition("{")
    if not brace:
        yield prefix
        return
    depth, start = 0, 0
    for place, letter in enumerate(inner):
        depth += (letter == "{") - (letter == "}")
        if (letter == "," and depth == 0) or depth < 0:
            if inner[start:place].strip():
                yield from (prefix + path for path in paths_in(inner[start:place]))
            start = place + 1


class Crate:
    def __init__(self, source: Path) -> None:
        self.code: dict[Name, str] = {}
        for file in source.rglob("*.rs"):
            parts = file.relative_to(source).with_suffix("").parts
            module = parts[:-1] if parts[-1] in ("mod", "lib") else parts
            self.code[module] = re.sub(r"//.*", "", file.read_text())
        self.names = {module: dict(self.uses(module)) for module in self.code}

    def uses(self, module: Name, with_exports: bool = True) -> Iterator[tuple[str, Name]]:
        for is_export, tree in USE.findall(self.code[module]):
            for path in paths_in(tree) if with_exports or not is_export else ():
                path, _, alias = path.partition(" as ")
                if target := self.absolute(module, path):
                    yield alias or target[-1], target

    def absolute(self, module: Name, path: str) -> Name | None:
        """None for a path that leads out of the crate."""
        parts = tuple(part for part in path.split("::") if part != "self")
        if parts[0] == "crate":
            return parts[1:]
        if ups := parts.count("super"):
            return module[:-ups] + parts[ups:]
        return module + parts if (*module, parts[0]) in self.code else None

    def home(self, name: Name) -> Name:
        """The module that defines an item, through any re-exports."""
        length = max(n for n in range(len(name) + 1) if name[:n] in self.code)
        module, rest = name[:length], name[length:]
        exported = self.names[module].get(rest[0]) if rest else None
        return self.home(exported + rest[1:]) if exported else module

    def imports(self, module: Name) -> set[Name]:
        used = [name for _, name in self.uses(module, False) if name not in self.code]
        for path in re.findall(r"\b\w+(?:::\w+)+", USE.sub("", self.code[module])):
            first, *rest = path.split("::")
            known = self.names[module].get(first)
            if name := (known + tuple(rest) if known else self.absolute(module, path)):
                used.append(name)
        return {self.home(name) for name in used} - {module}


def faults() -> Iterator[str]:
    rows = re.findall(
        r"^\| (`src/[^|]*)\|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE
    )
    level = {name: n for n, row in enumerate(rows) for name in re.findall(r"src/(\w+)", row)}
    crate = Crate(ROOT / "src")
    graph = {module: crate.imports(module) for module in crate.code if module}
    for module, imported in sorted(graph.items()):
        if module[0] not in level:
            yield f"docs/architecture.md does not list src/{module[0]}"
            continue
        for other in sorted(imported):
            if not other or level.get(other[0], 0) < level[module[0]]:
                yield f"{'::'.join(module)} reaches up to crate::{'::'.join(other)}"
    try:
        checked = {name: uses for name, uses in graph.items() if name[0] in WITHOUT_CIRCLES}
        TopologicalSorter(checked).prepare()
    except CycleError as error:
        yield "a circle of imports: " + " <- ".join("::".join(name) for name in error.args[1])


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
