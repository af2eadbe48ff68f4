"""The data that comes with the package."""

from pathlib import Path

PRETRAINED = Path(__file__).parent.parent / "pretrained"
DEMO_FOLDER = Path(__file__).parent.parent / "demo"
