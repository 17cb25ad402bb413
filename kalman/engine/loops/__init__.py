"""Large models, whose matrix algebra runs in loops where a small model's is written out.

A loop is a `Kernel`. In a step's expression it is a call that CasADi can substitute into and differentiate,
so each pass is written once for every size.
"""
