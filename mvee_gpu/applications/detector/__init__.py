"""The boundary that `mvee_gpu.sklearn` draws around ordinary rows."""
