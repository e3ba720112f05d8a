"""The benchmark's driver: it measures into JSON, and makes tables and charts from that JSON."""
