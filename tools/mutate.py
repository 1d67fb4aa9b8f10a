"""Put one fault at a time into the checker and the shifts' bounds, and see whether a test notices.

    python tools/mutate.py [parts of the mutants' names, such as sphere.]

It fails if a mutant survives without a reason in tools/survivors.toml. Its own few operators drop
the terms, factors, conditions and clamps of formulas, in cached properties too: that is how a bound
goes wrong, and general mutation tools do neither. It needs fork, and edits no file.
"""

import ast
import gc
import importlib
import os
import signal
import sys
import tomllib
from collections import Counter
from collections.abc import Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import NamedTuple
from unittest.mock import patch

ROOT = Path(__file__).resolve().parents[1]
PROOF, TESTS = "drss_dl/screening/proof", "tests/screening/proof"
HOSTILE = "tests/screening/test_hostile_proposals.py"
SHIFT_TESTS = [
    "tests/shifts/test_shifts.py",
    "tests/screening/test_closed_form_rules.py::test_the_quadratic_is_maximised_exactly",
]
SUITES = {  # the tests for each file
    f"{TESTS}/test_closed_forms.py": ["anchor", "kernels", "paper", "sphere"],
    f"{TESTS}/test_level_set.py": ["surrogate", "objective", "enclosure", "ranges"],
    f"{TESTS}/test_group.py": ["cells", "vertices", "curvature", "tree"],
    f"{TESTS}/test_blocks.py": ["blocks"],
    f"{TESTS}/test_absorption.py": ["absorption"],
    f"{TESTS}/test_features.py": ["features"],
    "tests/screening/test_regression.py": ["anchor", "vertices", "curvature", "guard", "response"],
    f"{TESTS}/test_guard.py": ["guard"],
    f"{TESTS}/test_renewal.py": ["renewal", "optima"],
    f"{HOSTILE}::test_a_search_that_edits_its_anchor_gets_no_certificate": ["seal"],
    f"{TESTS}/test_assurance.py": ["assurance"],
    f"{TESTS}/test_accuracy.py": ["accuracy"],
    f"{TESTS}/test_formulas.py": ["unmoved", "rectangles", "response"],
    f"{TESTS}/test_small_problems.py": ["rectangles"],
    f"{TESTS}/test_intake.py": ["proposals"],
    f"{TESTS}/test_merging.py": ["merging", "accuracy", "guard"],
    f"{TESTS}/test_rounding.py": ["anchor", "accuracy", "bodies", "guard", "objective", "vertices"],
    f"{TESTS}/test_joining.py": ["optima", "tally", "assurance", "anchor", "claim"],
    f"{TESTS}/test_blocks.py::test_the_formula": ["surrogate"],
    f"{TESTS}/test_formulas.py::test_by_groups": ["surrogate"],
    f"{TESTS}/test_optima.py": [
        *("bodies", "region", "optima", "factors", "scan", "predictions", "vertices", "tree"),
        *("paper", "sphere", "ranges", "absorption", "rectangles", "response", "assurance"),
    ],
}
SHIFT_BOUNDS = {
    "bounds",
    "center",
    "support",
    "image",
    "max_norm",
    "max_quadratic",
    "relax",
    "_swings",
    "spreads",
    "ellipsoid_image",
    "chord",
    "_spectrum",
}
CLAMPS = {"abs", "relu", "clamp", "nan_to_num", "clone"}
INTAKE = {"finite", "feasible_dual", "shares", "checked_axes"}
OPPOSITES = {"amin": "amax", "minimum": "maximum", "min": "max", "all": "any"}
OPPOSITES |= {b: a for a, b in OPPOSITES.items()}
SECONDS = 90


class Mutant(NamedTuple):
    path: Path
    name: str
    node: int | None = None  # its place in `ast.walk`. None leaves the file as it is
    replacement: ast.AST | None = None

    def source(self) -> str:
        tree = ast.parse(self.path.read_text("utf-8"))
        if self.node is not None and self.replacement is not None:
            target = list(ast.walk(tree))[self.node]
            target.__class__, target.__dict__ = type(self.replacement), dict(vars(self.replacement))
        return ast.unparse(ast.fix_missing_locations(tree))


def faults(node: ast.AST) -> Iterator[tuple[str, ast.AST]]:
    """What could stand in a node's place."""
    if isinstance(node, ast.BinOp) and isinstance(
        node.op, ast.Add | ast.Sub | ast.BitAnd | ast.BitOr
    ):
        yield f"drop {_text(node.right)}", node.left
        minus = isinstance(node.op, ast.Sub)
        yield (
            f"drop {_text(node.left)}",
            ast.UnaryOp(ast.USub(), node.right) if minus else node.right,
        )
    elif isinstance(node, ast.BoolOp):
        for dropped in node.values:
            rest = [value for value in node.values if value is not dropped]
            yield f"drop {_text(dropped)}", ast.BoolOp(node.op, rest) if rest[1:] else rest[0]
    elif isinstance(node, ast.Call) and isinstance(method := node.func, ast.Attribute):
        if method.attr in CLAMPS:
            yield f"no {method.attr} on {_text(method.value)}", method.value
        elif method.attr in OPPOSITES:
            other = ast.Attribute(method.value, OPPOSITES[method.attr], ast.Load())
            yield (
                f"{other.attr} of {_text(method.value)}",
                ast.Call(other, node.args, node.keywords),
            )
    elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in INTAKE:
        yield f"trust {_text(node.args[0])}", node.args[0]
    elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "kernel_slack":
        yield "no kernel slack", ast.BinOp(ast.Constant(0), ast.Mult(), node)
    elif (
        isinstance(node, ast.Assign)
        and isinstance(checks := node.value, ast.List)
        and checks.elts[1:]
    ):
        for dropped in checks.elts:
            rest = [check for check in checks.elts if check is not dropped]
            yield f"drop {_text(dropped)}", ast.Assign(node.targets, ast.List(rest, ast.Load()))


def mutants(path: Path) -> Iterator[Mutant]:
    tree = ast.parse(path.read_text("utf-8"))
    numbers = {id(node): number for number, node in enumerate(ast.walk(tree))}
    seen: Counter[str] = Counter()
    for function in ast.walk(tree):
        if not isinstance(function, ast.FunctionDef):
            continue
        if path.parent.name == "shifts" and function.name not in SHIFT_BOUNDS:
            continue
        annotations = {
            id(part)
            for node in ast.walk(function)
            if isinstance(node, ast.AnnAssign)
            for part in ast.walk(node.annotation)
        }
        for node in (part for statement in function.body for part in ast.walk(statement)):
            for words, replacement in () if id(node) in annotations else faults(node):
                seen[name := f"{path.stem}.{function.name}: {words}"] += 1
                name += f" #{seen[name]}" if seen[name] > 1 else ""
                yield Mutant(path, name, numbers[id(node)], replacement)


def survives(mutant: Mutant, tests: list[str]) -> bool:
    if child := os.fork():
        return os.waitpid(child, 0)[1] == 0
    import pytest

    signal.alarm(SECONDS)
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    original = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        if Path(loader.path) != mutant.path:
            return original(loader, name)
        return compile(mutant.source(), loader.path, "exec")

    with patch.object(SourceFileLoader, "get_code", get_code):
        os._exit(pytest.main(["-x", "--tb=no", "--assert=plain", "-pno:cacheprovider", *tests]))


def tests_by_file() -> dict[Path, list[str]]:
    suites = {
        path: [suite for suite, names in SUITES.items() if path.stem in names]
        for path in sorted((ROOT / PROOF).rglob("[!_]*.py"))
    }
    suites[ROOT / "drss_dl/arithmetic/rounding.py"] = [f"{TESTS}/test_rounding.py"]
    suites |= {
        ROOT / f"drss_dl/shifts/{name}.py": SHIFT_TESTS
        for name in ("base", "balls", "boxes", "groups")
    }
    suites[ROOT / "drss_dl/shifts/groups.py"] = [*SHIFT_TESTS, f"{TESTS}/test_blocks.py"]
    return suites


def excuses() -> set[str]:
    listed = tomllib.loads((ROOT / "tools/survivors.toml").read_text("utf-8"))
    return {name for group in listed.values() for name in group["mutants"]}


def import_libraries() -> None:
    """Once, for every child: all that the tests import, except our own code."""
    os.environ |= {"OMP_NUM_THREADS": "1", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    for suite in [*SUITES, *SHIFT_TESTS, "tests/conftest.py"]:
        importlib.import_module(suite.partition(".py")[0].replace("/", "."))
    for name in [name for name in sys.modules if name.startswith(("drss_dl", "tests"))]:
        del sys.modules[name]
    gc.freeze()  # or a child's collections would copy all these pages


def main() -> None:
    os.chdir(ROOT)
    sys.path.insert(0, str(ROOT))
    import_libraries()
    excused = excuses()
    total = survivors = unexcused = 0
    for path, tests in tests_by_file().items():
        parts = sys.argv[1:] or [""]
        chosen = [mutant for mutant in mutants(path) if any(part in mutant.name for part in parts)]
        if not chosen:
            continue
        if not survives(Mutant(path, ""), tests):
            sys.exit(f"The tests of {path.name} fail without any fault.")
        for mutant in chosen:
            alive = survives(mutant, tests)
            verdict = "killed" if not alive else "excused" if mutant.name in excused else "SURVIVED"
            print(verdict, mutant.name, flush=True)
            total, survivors, unexcused = (
                total + 1,
                survivors + alive,
                unexcused + (verdict == "SURVIVED"),
            )
    print(f"{total} mutants, {total - survivors} killed, {unexcused} left without a reason")
    sys.exit(bool(unexcused))


def _text(node: ast.AST) -> str:
    return ast.unparse(node)[:64].strip()


if __name__ == "__main__":
    main()
