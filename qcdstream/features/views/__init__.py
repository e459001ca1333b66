"""Seven ways in which series can be alike, and the method that joins them."""
