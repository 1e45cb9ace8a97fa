"""Any function over a large grid: in chunks, across devices and hosts, to memory or to Zarr.

`sweep` makes a `grid`, traces the function for one `cell`, and compiles a `program` for as many
cells as `chunking` allows. The `loop` runs it on all `hosts`, into `memory` or a `store`.
"""
