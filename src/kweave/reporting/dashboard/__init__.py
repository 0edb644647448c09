"""Many runs side by side: ``results.csv`` and ``index.html``."""
