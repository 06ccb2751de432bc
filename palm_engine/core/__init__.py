"""What every layer needs: errors, digests, the hardware and child processes."""
