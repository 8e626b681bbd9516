"""What a formula says, before it meets any table."""
