"""Keeps linear algebra on one thread while the models work."""

import threading

import scipy.linalg  # noqa: F401  Loads the BLAS that SciPy and JAX call, so that it can be found.
from threadpoolctl import ThreadpoolController


class _SerialBlas:
    """Holds BLAS to one thread while any of ours is inside, and then restores it.

    Its threads spin as they wait for each other. On our small matrices they gain nothing, and
    beside a simulator that keeps a core busy they make a model many times slower.
    """

    def __init__(self) -> None:
        self._controller, self._lock, self._inside = ThreadpoolController(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limits = self._controller.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limits.restore_original_limits()


SERIAL_BLAS = _SerialBlas()
