"""The programs that measure the figures in docs/results.md. README.md here says how to run them."""

# The exit status of a run under faults that has printed its findings. Python's own errors exit with 1 or 2.
FOUND_A_FAULT = 3
