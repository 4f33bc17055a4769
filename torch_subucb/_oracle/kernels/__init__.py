"""Code that can only be run, not differentiated: inference kernels and fused operators."""
