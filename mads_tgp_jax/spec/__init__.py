"""What a problem is: its variables, its outputs, and the record of an evaluation."""
