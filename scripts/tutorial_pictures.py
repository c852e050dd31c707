"""Follow docs/tutorial.md in an empty folder, and copy its pictures to docs/images.

Usage: python scripts/tutorial_pictures.py

It takes a few minutes. tests/examples/test_docs.py follows the tutorial with `follow` too.
"""

import contextlib
import re
import subprocess
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parents[1] / "docs"
PICTURES = {
    "first/summary.png": "tutorial_first.png",
    "data.png": "tutorial_data.png",
    "term.png": "tutorial_term.png",
    "fit/overlay_2.png": "tutorial_fit.png",
}
LARGEST = (1000, 1000)  # pixels


def follow(*, commands: bool = True) -> dict:
    """Run the tutorial's code blocks in order, in the current folder and environment.

    Returns the names that its Python defines. Without `commands`, the shell blocks are skipped.
    """
    names = {}
    text = (DOCS / "tutorial.md").read_text()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
            simulation = names["simulation"]
            assert simulation.finished
            assert not simulation.warnings, simulation.warnings
        elif language == "toml":
            Path("scan.toml").write_text(code)
        elif commands and not code.startswith("source "):
            subprocess.run(["sh", "-ec", code], check=True)
    return names


def shrink(source: Path, target: Path) -> None:
    """Save a smaller copy with a palette, to keep the repository small."""
    image = Image.open(source).convert("RGB")
    image.thumbnail(LARGEST, Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.FASTOCTREE).save(target, optimize=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        follow()
        for source, name in PICTURES.items():
            shrink(Path(source), DOCS / "images" / name)


if __name__ == "__main__":
    main()
