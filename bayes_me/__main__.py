"""``python -m bayes_me`` is ``bayes-me``."""

from bayes_me.cli import main

raise SystemExit(main())
