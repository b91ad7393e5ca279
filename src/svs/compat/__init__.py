"""What earlier releases stored, handed on as today's records. No other code knows an older format."""
