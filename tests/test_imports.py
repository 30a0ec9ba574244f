"""No module imports itself by way of others.

Imports for type checking and imports inside functions count too. Two places load modules by name, and are
not seen: the top level, for its exports, and ``_plot.draw``, for the pictures of results.
"""

import grimp
import pytest


def import_graph(root):
    """Return the imports, with those of a package's ``__init__`` that Python runs or reads on the way."""
    graph = grimp.build_graph(root, exclude_type_checking_imports=False, cache_dir=None)
    imports = [(a, b) for a in graph.modules for b in graph.find_modules_directly_imported_by(a)]
    for importer, imported in imports:
        lines = [d["line_contents"] for d in graph.get_import_details(importer=importer, imported=imported)]
        package = imported
        while package := package.rpartition(".")[0]:
            # A module's own packages have started before it. They count only where it takes a name from one.
            outside = not f"{importer}.".startswith(f"{package}.")
            named = importer != package and any(line.startswith(f"from {package} import") for line in lines)
            if outside or named:
                graph.add_import(importer=importer, imported=package)
    return graph


def circles(graph, package):
    """Return the shortest circle through each import that lies on one."""
    found = set()
    for module in {package, *graph.find_descendants(package)}:
        for imported in graph.find_modules_directly_imported_by(module) - {module}:
            if chain := graph.find_shortest_chain(importer=imported, imported=module):
                first = chain.index(min(chain))
                found.add(" -> ".join(chain[first:] + chain[: first + 1]))
    return sorted(found)


def test_imports_form_no_circle():
    found = circles(import_graph("nodecontrol"), "nodecontrol")
    assert not found, "\n".join(["Move what these modules share into one below them:", *found])


@pytest.mark.parametrize(
    ("back", "circle"),
    [
        ("", None),
        ("from toy.a import A", "toy.a -> toy.b -> toy.a"),
        ("if TYPE_CHECKING:\n    from toy.a import A", "toy.a -> toy.b -> toy.a"),
        ("def late():\n    from toy.a import A", "toy.a -> toy.b -> toy.a"),
        ("from toy import A", "toy -> toy.a -> toy.b -> toy"),
        ("from toy import c", "toy -> toy.a -> toy.b -> toy"),
        ("from toy.inner.d import D", "toy.a -> toy.b -> toy.inner -> toy.a"),
    ],
)
def test_hidden_circles_are_found(tmp_path, monkeypatch, back, circle):
    (tmp_path / "toy" / "inner").mkdir(parents=True)
    for name, code in {
        "__init__": "from toy.a import A",
        "a": "from toy.b import B",
        "b": back,
        "c": "",
        "inner/__init__": "from toy.a import A",
        "inner/d": "",
    }.items():
        (tmp_path / "toy" / f"{name}.py").write_text(code + "\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert circles(import_graph("toy"), "toy") == ([circle] if circle else [])
