"""The names of the benchmark's jobs. This imports nothing, as the command's help lists them."""

# For each name: what is counted, and the title.
JOBS = {
    "two-ions": ("replicate", "two ions, with bounds"),
    "cell": ("experiment", "a cell of a coverage study"),
    "four-qubits": ("replicate", "4 qubits in Pauli bases"),
    "six-qubits": ("replicate", "6 qubits in Pauli bases"),
    "twenty-ions": ("replicate", "20 ions on one detector"),
    "large-fit": ("fit", "{qubits} qubits in Pauli bases"),
}
