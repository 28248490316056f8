"""The Spark session, and the distributed E-step and trace."""
