"""The progress bars of a sampled run."""

from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 3.0


def progress(total: int, progress_bar: Any, **style: Any) -> tqdm:
    """A bar over trajectories. For `progress_bar=None` it appears after a few seconds."""
    return tqdm(
        total=total,
        unit=" trajectories",
        delay=_DELAY_SECONDS if progress_bar is None else 0,
        disable=progress_bar is not None and not progress_bar,
        **style,
    )
