"""The present homes of the modules of release 0.1, for plugins and copied option files."""

from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from kweave.clock import late_import

# The modules that went from one package to another, under the same name.
_PACKAGES = {
    ("", "config"): "catalog registry overrides",
    ("", "tasks"): "runner",
    ("io", "runs"): "result folder checkpoint",
    ("io", "io.raw"): "mrd twix readouts lines recording scans",
    ("io", "io.arrays"): "stored axes npy cfl hdf5 matlab images dicom brainweb",
    (
        "operators",
        "operators.fourier",
    ): "fft nufft backends frames stacked field jacobians convolution",
    ("tasks", "pipeline"): "job settings model",
    ("tasks", "components.data"): "objects kspace",
    ("tasks.fit", "components.kinetics"): "models",
    ("tasks.learn", "tasks"): "jacobians",
    ("tasks", "components"): "coils field race output registration lesion",
}
_HOMES = {
    "io.pulseq_export": "io.export.pulseq",
    "tasks.acquisition": "components.released io.geometry",
    "tasks.simulate": "pipeline.simulate components.released",
    "tasks.free_breathing": "components.data.breathing",
    "tasks.patterns": "components.sampling",
    "tasks.series": "components.basis components.gating",
    "tasks.low_rank": "components.regularizer.loraks",
    "tasks.design.designers": "components.designer",
    "tasks.design.sampling": "components.density components.sampling",
    "tasks.fit.task": "tasks.fit components.data.curves",
    "tasks.design.task": "tasks.design",
    "tasks.support": "components.support components.sampling",
    "tasks.binning": "components.binning components.delays components.navigator",
    "tasks.motion": "components.motion components.gating components.regularizer.breathing",
    "arrays": "api",
    "tasks.analytic": "components.data.objects",
    "tasks.photo": "components.data.objects",
} | {
    f"{old}.{name}".lstrip("."): f"{new}.{name}"
    for (old, new), names in _PACKAGES.items()
    for name in names.split()
}


def find(module: str, name: str) -> Any:
    """Import a name from its module, or from where that module's content has gone."""
    if (
        homes := _HOMES.get(module.removeprefix("kweave."))
        if module.startswith("kweave.")
        else None
    ) is None:
        return getattr(late_import(module), name)
    for home in homes.split():
        if hasattr(found := late_import(f"kweave.{home}"), name):
            return getattr(found, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class MovedModules:
    """An import hook that answers for each old module with `find`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return (
            ModuleSpec(name, loader) if name.startswith("kweave.") and name[7:] in _HOMES else None
        )

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(find, module.__name__)
