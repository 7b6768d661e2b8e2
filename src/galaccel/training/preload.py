"""Imported only by the fork server of workers.py: it imports all that a member needs."""

import atexit
import gc
import os
import threading
from importlib import import_module

from galaccel.training.workers import exit_with_parent

# torch imports _dynamo when the first optimizer is created, which takes a second.
MODULES = (
    "torch._dynamo",
    "galaccel.training.member",
    "galaccel.models.factorised",
    "galaccel.training.datamodule",
    "galaccel.cli.train",
)

# If the sweep rejects its input meanwhile, the server must not hold its terminal or pipe open.
_imported = threading.Event()
_watcher = threading.Thread(target=exit_with_parent, args=(os.getppid(), _imported))
_watcher.start()
gc.disable()  # the imports create a million permanent objects, and collecting costs a fifth of their time
try:
    for _module in MODULES:
        import_module(_module)
    import_module("galaccel.storage.provenance").get_versions()
    import_module("hydra.core.plugins").Plugins.instance()  # imports every launcher plugin
finally:
    gc.freeze()
    gc.enable()
    _imported.set()
    _watcher.join()  # forking is safe only with no other thread
# The server owns no resource, and unloading torch would delay the end of the sweep by a second.
atexit.register(os._exit, 0)
