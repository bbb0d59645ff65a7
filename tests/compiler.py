"""XLA's flags for the suite."""

import os
import subprocess
import sys

# Compiling takes most of the suite's time, and these halve it.
QUICK_COMPILER = {
    "xla_cpu_use_fusion_emitters": "false",
    "xla_llvm_disable_expensive_passes": "true",
    "xla_llvm_enable_alias_scope_metadata": "false",
    "xla_llvm_enable_noalias_metadata": "false",
}


def known_flags():
    """XLA aborts on a flag that it has dropped."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    usage = subprocess.run(command, env=os.environ | {"XLA_FLAGS": "--help"}, capture_output=True)
    listed = (usage.stdout + usage.stderr).decode()
    return " ".join(f"--{k}={value}" for k, value in QUICK_COMPILER.items() if f"--{k}=" in listed)
