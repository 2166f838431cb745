"""Load each compiled form once."""

from unittest.mock import patch

from ffcx.codegeneration import jit


def remembering_forms():
    """FFCx lists its whole cache folder for every form, even one that it has loaded before."""
    load, loaded = jit.get_cached_module, {}

    def remembering(name, *arguments):
        if loaded.get(name, (None,))[0] is None:
            loaded[name] = load(name, *arguments)
        return loaded[name]

    return patch.object(jit, "get_cached_module", remembering)
