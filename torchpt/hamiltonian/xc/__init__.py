"""What are exchange and correlation? One file per functional."""
