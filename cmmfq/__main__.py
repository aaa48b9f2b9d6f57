"""``python -m cmmfq`` is the ``cmmfq`` command."""

from cmmfq.workbook.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
