"""A comparison's fork server imports this first, since some libraries log as they are imported."""

from ..quiet import quiet_libraries

quiet_libraries()
