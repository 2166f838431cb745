"""The public interface. Import its names from `dolfinx_mcc`."""
