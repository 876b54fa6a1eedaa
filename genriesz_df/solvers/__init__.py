"""Newton and proximal Newton for  Σ weight · loss(φ'β) − target'β + penalty(β)."""
