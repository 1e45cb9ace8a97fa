"""Results on disk. `resume` runs a sweep into a store, and is the place to start reading.

A store is a `folder` that holds a Zarr `group` with a fixed `layout`, written in `blocks`. It must
`recognise` the function before it takes more results, and each output comes back as a `leaf`.
"""

try:
    import filelock  # noqa: F401
    import zarr  # noqa: F401
except ImportError as error:
    raise ImportError(
        "store= needs Zarr 3 and filelock: pip install 'zarr>=3.1.6' 'filelock>=3.30'"
    ) from error
