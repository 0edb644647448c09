"""The code of the options that need the run: ``conf/GROUP`` is served by ``components/GROUP``."""
