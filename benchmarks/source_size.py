"""Lines, syntax nodes, functions and classes of a checkout: this one, or the one that is named."""

import argparse
import ast
from pathlib import Path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, nargs="?", default=Path(__file__).parents[1])
    root = parser.parse_args().root
    for folder in ("sdf_at", "benchmarks"):
        texts = [path.read_text(encoding="utf-8") for path in (root / folder).rglob("*.py")]
        nodes = [node for text in texts for node in ast.walk(ast.parse(text))]
        functions = sum(isinstance(node, ast.FunctionDef) for node in nodes)
        classes = sum(isinstance(node, ast.ClassDef) for node in nodes)
        print(
            f"{folder}: {len(texts)} files, {sum(len(text.splitlines()) for text in texts):,} "
            f"lines, {len(nodes):,} syntax nodes, {functions:,} functions, {classes} classes"
        )
    templates = [path.read_text(encoding="utf-8") for path in (root / "sdf_at").rglob("*.html")]
    print(f"templates: {sum(len(text.splitlines()) for text in templates)} lines")


if __name__ == "__main__":
    main()
