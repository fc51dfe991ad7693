"""XLA's flags for the tests and CI, whose time goes mostly to compiling."""

import jax


def quick_compiling():
    flags = ["--xla_backend_optimization_level=0"]
    if jax.version.__version_info__ < (0, 10, 2):  # XLA aborts on a flag that it does not know.
        flags += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
    return " ".join(flags)


def optimised(function, *arguments):
    """The function's value by optimised code, for the few tests that spend longer running than compiling."""
    return jax.jit(function).lower(*arguments).compile({"xla_backend_optimization_level": 2})(*arguments)


if __name__ == "__main__":
    print(quick_compiling())
