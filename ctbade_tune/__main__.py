"""`python -m ctbade_tune`, the same as `ctbade-tune`."""

from ctbade_tune.cli import main

raise SystemExit(main())
