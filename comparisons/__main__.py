"""`python -m comparisons` is the `bayessir` command."""

from comparisons.cli import main

raise SystemExit(main())
