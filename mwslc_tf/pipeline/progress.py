"""Show how far a pass over a recording has come."""

from tqdm import tqdm


def progress_bar(title: str, frames: int, is_wanted: bool) -> tqdm:
    """Return a progress bar that appears only on a terminal, and only once the work has taken two seconds."""
    style = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
    return tqdm(desc=title, total=frames, bar_format=style, leave=False, delay=2, disable=None if is_wanted else True)
