"""What keeps an update sound: the guard on its step at each node, and restoring what that disturbs.

`_step` acts node by node. `_restore` then makes precise observations of sums and the `_relations` at a site hold again.
"""
