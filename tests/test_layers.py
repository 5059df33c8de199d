"""Each package imports only those below it, and no modules import each other in a circle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1] / "kgfl_torch"
LAYERS = [
    "errors",
    "progress",
    "data",
    "io",
    "dictionaries",
    "options",
    "regression",
    "model",
    "identification",
    "refinement",
    "structure",
    "solvers",
    "analysis",
    "control",
    "plants",
    "fit",
    "lightning",
    "experiments",
    "cli",
    "__main__",
]
# model.controller, model.save and a + b reach up, each by an import inside the method.
CONVENIENCES = {
    ("model.linearization", "control.controller"),
    ("model.linearization", "model.file"),
    ("dictionaries.base", "dictionaries.sum"),
}


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"}


def imports(module):
    """The package's modules that this one imports anywhere, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        for name in (name.removeprefix("kgfl_torch.") for name in names if name.startswith("kgfl_torch.")):
            found.add(name if name in MODULES else name.rpartition(".")[0])
    return {other for other in found if (module, other) not in CONVENIENCES}


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: imports(module) for module in MODULES}
    assert graph["fit"] >= {"data.dataset", "solvers.training"}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_each_package_imports_only_those_below_it():
    def layer(module):
        return LAYERS.index(module.partition(".")[0])

    assert [(a, b) for a in MODULES for b in imports(a) if layer(b) > layer(a)] == []


def test_only_the_edge_knows_hydra_and_file_formats():
    for module, path in MODULES.items():
        package, text = module.partition(".")[0], path.read_text(encoding="utf-8")
        if package not in ("io", "experiments", "cli"):
            assert not any(other.partition(".")[0] == "io" for other in imports(module)), module
            assert not any(
                f"{word} {name}" in text for word in ("import", "from") for name in ("hydra", "omegaconf")
            )
