"""The magnetic circuit of a loudspeaker motor."""
