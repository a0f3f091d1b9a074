"""The `streamod` command."""

import gc
import os


def main() -> None:
    # The matrices are small, so BLAS threads only cost time. NumPy reads this as it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # imports, and then each batch, make thousands of objects that are in no cycle
    from streamod.cli.app import app

    app(prog_name="streamod")
