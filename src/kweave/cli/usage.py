"""The text of ``kweave --help``. It needs only the names of the config files."""

import textwrap

from kweave.config import catalog

_HEAD = """\
kweave: MRI acquisition and reconstruction experiments, composed from configuration.

usage: kweave [-m] [-cn STUDY] [-cd FOLDER] [--cfg job] [group=option ...] [key=value ...]
       kweave report FOLDER ... [-o FOLDER] [--each]   a dashboard of runs; each run's report
       kweave rerun FOLDER [key=value ...]             repeat a run from its saved config
       kweave inspect FILE                             what a file holds, and how to read it

examples:
  kweave                                   a first reconstruction; needs no files
  kweave data=shepp_logan sampling=spiral regularizer=wavelet solver=pogm
  kweave data=kspace data.path=scan.mat data.key=kData data.axes=yxc 'regularizer=[tv,wavelet]'
  kweave -m solver=fista,pogm,admm strength=0.5,1,2 logger=wandb
  kweave -m seed=0,1,2,3 hydra/launcher=joblib      on all cores; slurm for a cluster
  kweave --minimize nrmse 'strength=tag(log,interval(0.1,10))'
  kweave sampling=radial --cfg job         print every setting, and run nothing
  kweave sampling=radial --help            explain the keys of an option

flags:
  -m, --multirun       run every combination of comma-separated values
  -cn, --config-name   run a study, or a config of your own
  --small              run a study at its small size, in a few seconds
  --minimize METRIC    search with Optuna; also --maximize
  -cd, --config-dir    look for configs in this folder too
  -c, --cfg            print the config: job, hydra or all
  --version            print the version
"""

_TAIL = """
other keys: seed, device, precision, normalize, strength, noise.snr_db, fourier.backend,
  fourier.tolerance, and hydra.run.dir or hydra.sweep.dir for the folder of the results."""


def usage(overrides: list[str]) -> str:
    """Return the overview or, if `overrides` choose options, their commented files."""
    choices = [override.partition("=") for override in overrides]
    groups = catalog.groups()
    chosen = [
        catalog.option(group, name)
        for group, _, names in choices
        if group in groups
        for name in names.strip("[]").split(",")
    ]
    if chosen:
        return "\n".join(f"{option.group}={option.name}\n{option.text}" for option in chosen)
    rows = [_row(group, list(catalog.options(group))) for group in groups]
    studies = ["", "studies:", _row("-cn", list(catalog.studies()))] if catalog.studies() else []
    return "\n".join([_HEAD, "groups and their options:", *rows, *studies, _TAIL])


def _row(title: str, names: list[str]) -> str:
    return textwrap.fill(
        ", ".join(names), 100, initial_indent=f"  {title:<14}", subsequent_indent=" " * 16
    )
