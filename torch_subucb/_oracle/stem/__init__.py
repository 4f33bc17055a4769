"""The stem: the blocks before any that trains. They run once a step, at the speed of inference.

A block is a module that is called on the result of another of its class. The observing pass runs
those that hold no moving parameter outside the modes and transforms, and keeps what the last of a
chain returns. A later pass that begins the chain on the same input skips it.

The other blocks' results are not kept, and NaN stands in for them. So skipping is wrong if anything
else reads them, or if a block leaves more behind than it returns, such as a router's loss or shared
keys. Until the stem is `trusted`, a step checks for that.
"""
