"""``python -m gpunmf``."""

from gpunmf._cli.main import main

raise SystemExit(main())
