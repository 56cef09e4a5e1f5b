"""The progress bar of a long run."""

import sys
from typing import Any

# A run that ends within this time shows no bar.
QUIET_SECONDS = 2.0


class Progress:
    """Unless told, it shows only in a terminal or a notebook, and only once a run has proved long."""

    def __init__(self, name: str, total: int | None, wanted: bool | None, unit: str = "draws"):
        self._name = name
        self._bar: Any = None
        if wanted or (wanted is None and (_is_terminal() or "ipykernel" in sys.modules)):
            from tqdm import tqdm

            delay = 0 if wanted else QUIET_SECONDS
            self._bar = tqdm(
                total=total,
                desc=name,
                unit=f" {unit}",
                delay=delay,
                leave=False,
                miniters=0,
                smoothing=0.1,
                file=sys.stderr,
            )

    def show(self, made: int, is_tuning: bool = False) -> None:
        if self._bar is not None:
            self._bar.set_description_str(f"{self._name}, tuning" if is_tuning else self._name, refresh=False)
            self._bar.update(min(made, self._bar.total or made) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
