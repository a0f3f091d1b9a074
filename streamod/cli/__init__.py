"""The `streamod` command."""

import os


def main() -> None:
    # The matrices are small, so BLAS threads only cost time. NumPy reads this as it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from streamod.cli.app import app

    app(prog_name="streamod")
