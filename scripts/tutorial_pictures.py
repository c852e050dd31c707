"""Follow docs/tutorial.md in an empty folder, and copy its pictures to docs/images.

Usage: python scripts/tutorial_pictures.py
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
LARGEST = (900, 900)  # pixels


def follow(text: str) -> None:
    """Run the tutorial's code blocks in order, in the current folder and environment."""
    names: dict[str, object] = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, names)
            assert names["simulation"].finished
            assert not names["simulation"].warnings
        elif language == "toml":
            Path("scan.toml").write_text(code)
        elif not code.startswith("source "):
            subprocess.run(["sh", "-ec", code], check=True)


def shrink(source: Path, target: Path) -> None:
    """Save a smaller copy with a palette, to keep the repository small."""
    image = Image.open(source).convert("RGB")
    image.thumbnail(LARGEST, Image.Resampling.LANCZOS)
    image.quantize(128, Image.Quantize.FASTOCTREE).save(target, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        follow((DOCS / "tutorial.md").read_text())
        for source, name in PICTURES.items():
            shrink(Path(source), DOCS / "images" / name)
