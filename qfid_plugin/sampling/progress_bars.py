"""One progress bar for a whole sampled run, its set-up included."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_DELAY_SECONDS = 3.0
_REFRESH_SECONDS = 0.5
_CHOOSING, _COMPILING = "Choosing the time step", "Compiling with Numba (first run only)"
# The bars of the runs that are being set up. Numba may compile for them on any thread.
_waiting: dict[int, tqdm] = {}


def progress(total: int, progress_bar: Any) -> tqdm:
    """A bar over trajectories. For `progress_bar=None` it appears after a few seconds."""
    return tqdm(
        total=total,
        unit=" trajectories",
        miniters=0,
        delay=_DELAY_SECONDS if progress_bar is None else 0,
        disable=progress_bar is not None and not progress_bar,
    )


def show_compilation(under_way: bool) -> None:
    """Say on the waiting bars that Numba is compiling, or that it has finished."""
    for bar in list(_waiting.values()):
        bar.set_description_str(_COMPILING if under_way else _CHOOSING, refresh=not bar.delay)


@contextmanager
def setting_up(bar: tqdm) -> Iterator[None]:
    """Keep the bar's clock running, and let it appear, while no trajectory finishes."""
    if bar.disable:
        yield
        return
    done = threading.Event()

    def refresh() -> None:
        while not done.wait(_REFRESH_SECONDS):
            bar.update(0)

    bar.set_description_str(_CHOOSING, refresh=not bar.delay)
    _waiting[id(bar)] = bar
    thread = threading.Thread(target=refresh, name="qfid progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        del _waiting[id(bar)]
        done.set()
        thread.join()
        bar.set_description_str("", refresh=False)
